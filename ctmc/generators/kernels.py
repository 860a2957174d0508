"""The compiled loops of exploration. They serve every model, whose rules come as an address.

Each does a slice of the work and returns, so that Python can grow the arrays, check the limits,
show progress and notice Ctrl-C.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.generators.layout import HIGH, LOW, MASK, SHIFT, TOP, WORD, WRAPS, Keys
from ctmc.runtime.jit import Floats, call, kernel, pointer, prefetch, signed, unsigned

PAUSED, FULL, FAULT, CHANGED = range(4)
# A target this close to a whole number, relatively, is that number spoilt by rounding.
WHOLE_TOLERANCE = 1e-14
NO_EDGE = np.iinfo(np.int64).max


class Rules(NamedTuple):
    """A model's compiled rules, and the scratch space in which a batch of states is expanded."""

    address: int
    fixed: Floats
    layout: NDArray[np.int64]
    spans: NDArray[np.int64]  # for each rule: where its rate is in `outputs`; its rows of `updates`
    updates: NDArray[np.int64]  # for each update: the variable; where its target is in `outputs`
    state: Floats
    outputs: Floats
    ends: NDArray[np.int64]  # where the moves of each state of the batch end
    targets: Keys
    rates: Floats
    slots: NDArray[np.int64]  # where each move's target hashes to
    edges: NDArray[np.int64]  # for each variable, the lowest value from which a move was dropped


class Graph(NamedTuple):
    """The states found so far, and their rows in CSR form."""

    keys: Keys
    indptr: NDArray[np.int32]
    indices: NDArray[np.int32]
    data: Floats
    lost: Floats  # the total rate of the dropped moves of each state; empty if none can be


@kernel
def _expand(rules: Rules, keys: Keys, lost: Floats, first: int, size: int) -> int:
    """Write the moves of `size` states to scratch. Return a state at fault, or -1."""
    layout, spans, updates = rules.layout, rules.spans, rules.updates
    state, outputs, targets, rates = rules.state, rules.outputs, rules.targets, rules.rates
    arguments = (pointer(state, 0), pointer(rules.fixed, 0), pointer(outputs, 0))
    words = keys.shape[1]
    count = 0
    for offset in range(size):
        source = unsigned(first + offset)
        for v in range(len(state)):
            field = keys[source, unsigned(layout[v, WORD])] >> np.uint64(layout[v, SHIFT])
            state[v] = (signed(field) & layout[v, MASK]) + layout[v, LOW]
        call(rules.address, arguments)
        total = dropped_rate = 0.0
        for r in range(len(spans)):
            rate = outputs[unsigned(spans[r, 0])]
            if rate == 0:
                continue
            total += rate
            if not (rate > 0 and total < np.inf):
                return first + offset
            move = unsigned(count)
            for word in range(words):
                targets[move, word] = keys[source, word]
            dropped = False
            for update in range(unsigned(spans[r, 1]), unsigned(spans[r, 2])):
                v = unsigned(updates[update, 0])
                exact = outputs[unsigned(updates[update, 1])]
                low, top = layout[v, LOW], layout[v, TOP]
                if not abs(exact) < 2.0**62:
                    return first + offset
                value = signed(np.rint(exact))
                if value != exact and abs(value - exact) > WHOLE_TOLERANCE * max(abs(exact), 1):
                    return first + offset
                if value < low or value > top:
                    if layout[v, WRAPS]:
                        dropped |= value < low - abs(low) // 4
                        value = low + (value - low) % (top - low + 1)
                    elif value < low or value > layout[v, HIGH]:
                        return first + offset
                    else:
                        dropped = True
                        rules.edges[v] = min(rules.edges[v], signed(state[v]))
                step = (value - signed(state[v])) << layout[v, SHIFT]
                targets[move, unsigned(layout[v, WORD])] += np.uint64(step)
            if dropped:
                dropped_rate += rate
            else:
                rates[move] = rate
                count += 1
        rules.ends[offset] = count
        if len(lost):
            lost[source] = dropped_rate
    return -1


@kernel
def _hash(keys: Keys, row: int) -> int:
    mixed = np.uint64(0)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ keys[unsigned(row), word]) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return int(mixed >> np.uint64(32))


@kernel
def _same(keys: Keys, row: int, others: Keys, other: int) -> bool:
    difference = np.uint64(0)
    for word in range(keys.shape[1]):
        difference |= keys[unsigned(row), word] ^ others[unsigned(other), word]
    return bool(difference == 0)


@kernel
def index_states(keys: Keys, count: int, table: NDArray[np.int32]) -> None:
    """Enter states in an empty open-addressing table, each as its number plus one."""
    mask = len(table) - 1
    for row in range(count):
        slot = signed(_hash(keys, row)) & mask
        while table[unsigned(slot)]:
            slot = (slot + 1) & mask
        table[unsigned(slot)] = row + 1


@kernel
def search(
    rules: Rules, graph: Graph, table: NDArray[np.int32], done: int, count: int, stop: int
) -> tuple[int, int, int]:
    """Breadth-first search from state `done` up to `stop`; `count` states are known.

    Returns a status and the new `done` and `count`. At a FAULT, `done` is the state at fault.
    """
    keys, indptr, indices, data, lost = graph
    targets, rates, ends = rules.targets, rules.rates, rules.ends
    mask = len(table) - 1
    slots = rules.slots
    while done < min(count, stop):
        size = min(count - done, len(ends))
        if count + len(rates) > len(keys) or indptr[done] + len(rates) + size > len(data):
            return FULL, done, count
        faulty = _expand(rules, keys, lost, done, size)
        if faulty >= 0:
            return FAULT, faulty, count
        # The table is far larger than the cache, so a whole batch asks for its slots at once.
        for move in range(ends[size - 1]):
            slots[move] = signed(_hash(targets, move)) & mask
            prefetch(pointer(table, slots[move]))
        first_move = 0
        for offset in range(size):
            start = signed(indptr[unsigned(done)])
            indices[unsigned(start)], data[unsigned(start)] = done, 0.0
            end = start + 1
            for move in range(first_move, ends[offset]):
                slot = slots[unsigned(move)]
                column = table[unsigned(slot)] - 1
                while column >= 0 and not _same(keys, column, targets, move):
                    slot = (slot + 1) & mask
                    column = table[unsigned(slot)] - 1
                if column < 0:
                    column = count
                    for word in range(keys.shape[1]):
                        keys[unsigned(count), word] = targets[unsigned(move), word]
                    count += 1
                    table[unsigned(slot)] = count
                if column != done:
                    end = _insert(indices, data, start, end, column, rates[unsigned(move)])
            first_move = ends[offset]
            _set_diagonal(indices, data, start, end, done)
            done += 1
            indptr[unsigned(done)] = end if end > start + 1 else start
    return PAUSED, done, count


@kernel
def _insert(
    indices: NDArray[np.int32], data: Floats, start: int, end: int, column: int, rate: float
) -> int:
    """Add a rate to a sorted row, and return the row's new end."""
    place = end
    while place > start and indices[unsigned(place - 1)] > column:
        indices[unsigned(place)] = indices[unsigned(place - 1)]
        data[unsigned(place)] = data[unsigned(place - 1)]
        place -= 1
    if place > start and indices[unsigned(place - 1)] == column:
        data[unsigned(place - 1)] += rate
        for entry in range(place, end):
            indices[unsigned(entry)] = indices[unsigned(entry + 1)]
            data[unsigned(entry)] = data[unsigned(entry + 1)]
        end -= 1
    else:
        indices[unsigned(place)], data[unsigned(place)] = column, rate
    return end + 1


@kernel
def _set_diagonal(indices: NDArray[np.int32], data: Floats, start: int, end: int, row: int) -> None:
    total, diagonal = 0.0, start
    for entry in range(start, end):
        total += data[unsigned(entry)]
        diagonal += indices[unsigned(entry)] < row
    data[unsigned(diagonal)] = -total


@kernel
def refill(rules: Rules, graph: Graph, done: int, stop: int) -> tuple[int, int]:
    """Write new rates into zeroed rows `done` to `stop` of a known graph.

    The status is CHANGED unless the moves are exactly the known ones. If they are, the reachable
    set is the same too, whatever the parameters did to guards and targets.
    """
    keys, indptr, indices, data, lost = graph
    targets, rates, ends = rules.targets, rules.rates, rules.ends
    while done < stop:
        size = min(stop - done, len(ends))
        faulty = _expand(rules, keys, lost, done, size)
        if faulty >= 0:
            return FAULT, faulty
        first_move = 0
        for offset in range(size):
            start, end = signed(indptr[done]), signed(indptr[done + 1])
            filled = 0
            for move in range(first_move, ends[offset]):
                if _same(keys, done, targets, move):
                    continue
                entry = start
                while entry < end and not _same(keys, indices[unsigned(entry)], targets, move):
                    entry += 1
                if entry == end:
                    return CHANGED, done
                filled += data[unsigned(entry)] == 0
                data[unsigned(entry)] += rates[unsigned(move)]
            first_move = ends[offset]
            if end > start:
                if filled != end - start - 1:
                    return CHANGED, done
                _set_diagonal(indices, data, start, end, done)
            done += 1
    return PAUSED, done
