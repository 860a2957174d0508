"""Finds a model's reachable states, breadth first, and writes the generator as CSR on the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ctmc.errors import LimitError
from ctmc.generators import kernels
from ctmc.generators.faults import fault_in
from ctmc.generators.kernels import Graph, Rules
from ctmc.generators.layout import Keys, Layout
from ctmc.generators.rules import bound_rules
from ctmc.generators.states import evaluate_on
from ctmc.language.definition import LARGEST_VALUE, Definition, Dynamics
from ctmc.language.nodes import Tree
from ctmc.runtime import progress
from ctmc.runtime.jit import Floats
from ctmc.runtime.limits import Limits, format_bytes

_MOVES_PER_SLICE = 2_000_000
_LARGEST_INDEX = 2**31 - 1
_REMEMBERED_GRAPHS = 8


@dataclass(frozen=True)
class Explored:
    """A model's states and generator. The first states are the ones explored from."""

    definition: Definition
    layout: Layout
    keys: Keys
    generator: csr_array
    lost: Floats  # the total rate of each state's dropped moves; empty if none can be dropped
    edges: Mapping[str, int]  # for each cut that drops moves, the lowest level that they leave

    @property
    def cuts(self) -> dict[str, int]:
        """The level of each cut that drops moves."""
        windows = dict(zip(self.definition.dynamics.names, self.layout.windows, strict=True))
        return {name: windows[name].top for name in self.edges}

    def values(self, name: str) -> NDArray[np.int64]:
        return self.layout.unpack(self.keys, self.definition.dynamics.names.index(name))

    def evaluate(self, trees: Sequence[Tree]) -> list[Floats]:
        return evaluate_on(self.definition, self.layout, self.keys, trees)


class _Pattern(NamedTuple):
    keys: Keys
    indptr: NDArray[np.int32]
    indices: NDArray[np.int32]


_patterns: WeakKeyDictionary[Dynamics, dict[Any, _Pattern]] = WeakKeyDictionary()


def explore(
    definition: Definition, cuts: Mapping[str, int], limits: Limits, max_states: int
) -> Explored:
    """The chain from the initial state. A graph known from other parameter values is reused."""
    layout = Layout.of(definition, cuts)
    initial = tuple(span.initial for span in definition.ranges)
    known = _patterns.setdefault(definition.dynamics, {})
    pattern = known.pop((layout, initial), None)
    explored = None
    if pattern is not None and len(pattern.keys) <= max_states:
        explored = _refill(definition, layout, pattern, limits)
    if explored is None:
        del pattern
        explored = explore_from(definition, layout, layout.pack([initial]), limits, max_states)
    generator: Any = explored.generator
    known[layout, initial] = _Pattern(explored.keys, generator.indptr, generator.indices)
    for oldest in list(known)[:-_REMEMBERED_GRAPHS]:
        known.pop(oldest, None)
    return explored


def explore_from(
    definition: Definition, layout: Layout, seeds: Keys, limits: Limits, max_states: int
) -> Explored:
    """The chain on everything that can be reached from some distinct states."""
    rules = bound_rules(definition, layout)
    batch = len(rules.rates) + len(rules.ends)
    done, count = 0, len(seeds)
    graph = Graph(
        keys=seeds.copy(),
        indptr=np.zeros(1, np.int32),
        indices=np.empty(0, np.int32),
        data=np.empty(0),
        lost=np.empty(int(layout.drops_moves)),
    )
    table = np.empty(0, np.int32)
    while done < count:
        entries = int(graph.indptr[done])
        if count + batch > len(graph.keys):
            _resize_states(graph, _larger(count, batch, max_states))
        if entries + batch > len(graph.data):
            _resize_entries(graph, _larger(entries, 8 * batch, _LARGEST_INDEX - 8 * batch))
        if 2 * len(graph.keys) > len(table):
            table = np.zeros(1 << (2 * len(graph.keys)).bit_length(), np.int32)
            kernels.index_states(graph.keys, count, table)
        status, done, count = kernels.search(rules, graph, table, done, count, done + _slice(rules))
        if status == kernels.FAULT:
            raise fault_in(definition, layout.rows(graph.keys[[done]])[0].tolist())
        passed = _limit_passed(graph, done, count, batch, limits, max_states)
        if passed:
            raise _too_large(definition, layout, graph.keys[:count], passed)
        progress.show(f"Exploring {definition.name}: {count:,} states")
    _resize_states(graph, count)
    _resize_entries(graph, int(graph.indptr[count]))
    return _finished(definition, layout, graph, rules)


def _refill(
    definition: Definition, layout: Layout, pattern: _Pattern, limits: Limits
) -> Explored | None:
    count = len(pattern.keys)
    if _bytes(count, layout.words, len(pattern.indices)) > limits.memory:
        return None
    rules = bound_rules(definition, layout)
    lost = np.empty(count if layout.drops_moves else 0)
    graph = Graph(*pattern, np.zeros(len(pattern.indices)), lost)
    done = 0
    while done < count:
        status, done = kernels.refill(rules, graph, done, min(count, done + _slice(rules)))
        if status != kernels.PAUSED:
            # The search will report a fault, if the state is still reachable.
            return None
        progress.show(f"Computing the rates of {definition.name}: {done / count:.0%}")
    return _finished(definition, layout, graph, rules)


def _finished(definition: Definition, layout: Layout, graph: Graph, rules: Rules) -> Explored:
    count = len(graph.keys)
    generator = csr_array((graph.data, graph.indices, graph.indptr), shape=(count, count))
    generator.has_canonical_format = True
    edges = zip(definition.dynamics.names, rules.edges.tolist(), strict=True)
    cut = {name: edge for name, edge in edges if edge != kernels.NO_EDGE}
    return Explored(definition, layout, graph.keys, generator, graph.lost, cut)


def _slice(rules: Rules) -> int:
    return max(1, _MOVES_PER_SLICE // max(len(rules.spans), 8))


def _larger(size: int, margin: int, limit: int) -> int:
    """A new capacity. Large arrays grow by little, since resizing remaps and does not copy."""
    wanted = 4 * size + 1024 if size < 100_000 else size + size // 4
    return min(wanted, max(limit, size)) + margin


def _resize_states(graph: Graph, size: int) -> None:
    graph.keys.resize((size, graph.keys.shape[1]), refcheck=False)
    graph.indptr.resize(size + 1, refcheck=False)
    if len(graph.lost):
        graph.lost.resize(size, refcheck=False)


def _resize_entries(graph: Graph, size: int) -> None:
    graph.indices.resize(size, refcheck=False)
    graph.data.resize(size, refcheck=False)


def _bytes(states: int, words: int, entries: int) -> int:
    """Keys, row starts, lost rates and up to four table slots a state; 12 bytes an entry."""
    return states * (8 * words + 4 + 8 + 16) + 12 * entries


def _limit_passed(
    graph: Graph, done: int, count: int, batch: int, limits: Limits, max_states: int
) -> str | None:
    entries = int(graph.indptr[done])
    if count > max_states:
        return f"has more than {max_states:,} states, the limit that max_states sets"
    if _bytes(count, graph.keys.shape[1], entries) > limits.memory:
        return f"needs more than {format_bytes(limits.memory)}, the limit that max_memory sets"
    if max(entries, 2 * count) + 9 * batch > _LARGEST_INDEX:
        return "has more transitions than 32-bit indices can number"
    return None


def _too_large(definition: Definition, layout: Layout, keys: Keys, passed: str) -> LimitError:
    """The error names the variable that has gone furthest, among those that are still going."""
    sample = np.unique(np.linspace(0, len(keys) - 1, 100_000).astype(int))
    candidates = []
    for index, name in enumerate(definition.dynamics.names):
        values = layout.unpack(keys[sample], index)
        spread = int(np.ptp(values))
        growing = spread > int(np.ptp(values[: len(values) // 2 + 1]))
        endless = layout.windows[index].top == LARGEST_VALUE
        candidates.append((growing and endless, growing, spread, int(values.max()), name))
    endless, growing, _, reached, name = max(candidates)
    if endless:
        culprit = (
            f"Variable {name!r} has no upper end and keeps growing: it has reached {reached:,}"
        )
        mend = f"Add the guard that bounds it, cut it with truncate={{{name!r}: ...}}"
    else:
        role = "is still growing" if growing else "has the widest range"
        culprit = f"Variable {name!r} {role}: it has reached {reached:,}"
        mend = "Narrow its range"
    return LimitError(f"Model {definition.name!r} {passed}. {culprit}. {mend}, or raise the limit.")
