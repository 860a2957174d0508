"""Gauss-Seidel sweeps over a generator, in place: no transpose and no factors are stored.

Vectors hold *flows*: a state's probability times its rate of leaving. With F and B for the jump
probabilities to later and to earlier states, a stationary flow y solves y (I - F - B) = 0. A
sweep multiplies by the inverse of I - F or of I - B.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ctmc.runtime.jit import Floats, Integers, inlined, kernel, unsigned


class Jumps(NamedTuple):
    """An irreducible generator, with the place of each row's diagonal entry."""

    indptr: Integers
    diagonal: Integers
    indices: Integers
    data: Floats
    holding: Floats  # the mean time of a visit to each state


def jumps_of(generator: csr_array) -> Jumps:
    size = generator.shape[0]
    jumps = Jumps(
        generator.indptr,
        np.empty(size, np.int32),
        generator.indices,
        generator.data,
        np.empty(size),
    )
    _find_diagonals(jumps)
    return jumps


@kernel
def _find_diagonals(jumps: Jumps) -> None:
    for row in range(len(jumps.holding)):
        place = jumps.indptr[row]
        for entry in range(unsigned(place), unsigned(jumps.indptr[row + 1])):
            place += jumps.indices[entry] < row
        jumps.diagonal[row], jumps.holding[row] = place, -1 / jumps.data[place]


@inlined
def _push(jumps: Jumps, flows: Floats, row: int, start: int, end: int) -> None:
    mass = flows[unsigned(row)] * jumps.holding[unsigned(row)]
    for entry in range(unsigned(start), unsigned(end)):
        flows[unsigned(jumps.indices[entry])] += mass * jumps.data[entry]


@kernel
def sweep_forward(jumps: Jumps, flows: Floats) -> None:
    for row in range(len(flows)):
        _push(jumps, flows, row, jumps.diagonal[row] + 1, jumps.indptr[row + 1])


@kernel
def sweep_backward(jumps: Jumps, flows: Floats) -> None:
    for row in range(len(flows) - 1, -1, -1):
        _push(jumps, flows, row, jumps.indptr[unsigned(row)], jumps.diagonal[unsigned(row)])


@kernel
def apply_preconditioned(jumps: Jumps, vector: Floats, out: Floats, scratch: Floats) -> None:
    """out = vector (I - B)^-1 (I - F - B) (I - F)^-1, for the price of one product.

    Eisenstat, "Efficient implementation of a class of preconditioned conjugate gradient methods".
    `scratch` must hold a copy of `vector`.
    """
    for row in range(len(out) - 1, -1, -1):
        place = unsigned(row)
        _push(jumps, scratch, row, jumps.indptr[place], jumps.diagonal[place])
        out[place] = vector[place] - scratch[place]
    for row in range(len(out)):
        _push(jumps, out, row, jumps.diagonal[row] + 1, jumps.indptr[row + 1])
        out[row] += scratch[row]
