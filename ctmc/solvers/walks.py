"""Random walks on a chain: where its mass lies, and whether anything can hold a walker for long.

A *trap* is a set of states that is left so rarely that no residual shows whether it has the right
mass. To find traps, a walk is started from every state, and erased of its loops, until it meets
ground that earlier walks have covered (Wilson, "Generating random spanning trees more quickly
than the cover time"). That takes a few steps a state on a chain that mixes. Every state is
visited as often as on a whole journey to the first walk's ground, so no trap is passed over.
"""

from dataclasses import dataclass
from threading import Event

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ctmc.runtime.jit import Flags, Floats, Integers, kernel, signed, unsigned

_STEPS_PER_SLICE = 300_000
_SHORTEST_WALK = 4_000
_LONGEST_STAY = 1_000_000


@dataclass(frozen=True)
class Trap:
    """Walks of `steps` jumps in all did not cover the chain."""

    steps: int


class Walker:
    """Seeded walks on an irreducible chain of at least two states."""

    def __init__(self, generator: csr_array, seed: int = 0) -> None:
        self._graph = (generator.indptr, generator.indices, generator.data)
        self._size = generator.shape[0]
        self._random = np.random.SeedSequence(seed).generate_state(2).view(np.uint64)

    def visits(self) -> Floats:
        """How often one long walk from state 0 visits each state, after a warm-up."""
        visits = np.zeros(self._size)
        length = max(self._size, _SHORTEST_WALK)
        state = 0
        for steps, weight in ((length // 4, 0.0), (length, 1.0)):
            while steps > 0:
                taken = min(steps, _STEPS_PER_SLICE)
                state = _wander(*self._graph, self._random, visits, weight, state, taken)
                steps -= taken
        return visits

    def delays(self, covered: Flags, steps_a_state: int, stop: Event) -> Floats | Trap:
        """For each state, how long its walk took to reach covered ground; or a trap."""
        delays = np.where(covered, 0.0, -1.0)
        following = np.empty(self._size, np.int32)
        longest = max(_LONGEST_STAY, 4 * self._size)
        start, state, steps, duration, total = 0, 0, 0, 0.0, 0
        while start < self._size and not stop.is_set():
            start, state, steps, duration = _cover(
                *self._graph, self._random, delays, following, start, state, steps, duration
            )
            total += _STEPS_PER_SLICE
            too_long = steps > longest or total > longest + steps_a_state * self._size
            if too_long and start < self._size:
                return Trap(total)
        return delays


@kernel
def _jump(
    indptr: Integers, indices: Integers, data: Floats, random: NDArray[np.uint64], state: int
) -> tuple[int, float]:
    """The next state, and the rate of leaving this one."""
    # SplitMix64: Steele, Lea and Flood, "Fast splittable pseudorandom number generators".
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (random[0] ^ (random[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    start, end = unsigned(indptr[unsigned(state)]), unsigned(indptr[unsigned(state + 1)])
    rate = 0.0
    for entry in range(start, end):
        rate += max(data[entry], 0.0)
    mark = signed(bits >> np.uint64(12)) * 2.0**-52 * rate
    passed, total = 0, 0.0
    for entry in range(start, end - unsigned(1)):
        total += max(data[entry], 0.0)
        passed += int(total <= mark)
    return int(indices[start + unsigned(passed)]), rate


@kernel
def _wander(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    random: NDArray[np.uint64],
    visits: Floats,
    weight: float,
    state: int,
    steps: int,
) -> int:
    for _ in range(steps):
        visits[unsigned(state)] += weight
        state, _rate = _jump(indptr, indices, data, random, state)
    return state


@kernel
def _cover(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    random: NDArray[np.uint64],
    delays: Floats,
    following: Integers,
    start: int,
    state: int,
    steps: int,
    duration: float,
) -> tuple[int, int, int, float]:
    """One slice of Wilson's algorithm. A negative delay marks a state that is not yet covered."""
    budget = _STEPS_PER_SLICE
    while budget and start < len(delays):
        if delays[unsigned(state)] < 0:
            target, rate = _jump(indptr, indices, data, random, state)
            following[unsigned(state)] = target
            state, steps, duration, budget = target, steps + 1, duration + 1 / rate, budget - 1
            continue
        state = start
        while delays[unsigned(state)] < 0:
            delays[unsigned(state)] = duration
            state = following[unsigned(state)]
        start += 1
        state, steps, duration = start, 0, 0.0
    return start, state, steps, duration
