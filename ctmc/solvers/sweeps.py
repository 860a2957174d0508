"""Gauss-Seidel sweeps over a generator, in place: no transpose and no factors are stored.

Vectors hold *flows*: a state's probability times its rate of leaving. With F and B for the jump
probabilities to later and to earlier states, a stationary flow y solves y (I - F - B) = 0. A
sweep multiplies by the inverse of I - F or of I - B.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ctmc.runtime.jit import Floats, Integers, kernel, signed, unsigned


class Jumps(NamedTuple):
    """An irreducible generator. Each row holds its diagonal, at which the sweeps stop."""

    indptr: Integers
    indices: Integers
    data: Floats
    holding: Floats  # the mean time of a visit to each state


def jumps_of(generator: csr_array) -> Jumps:
    with np.errstate(over="ignore"):
        return Jumps(generator.indptr, generator.indices, generator.data, -1 / generator.diagonal())


@kernel
def sweep_forward(jumps: Jumps, flows: Floats) -> None:
    indptr, indices, data, holding = jumps
    for row in range(len(flows)):
        mass = flows[row] * holding[row]
        entry = indptr[row + 1] - 1
        while indices[unsigned(entry)] > row:
            flows[unsigned(indices[unsigned(entry)])] += mass * data[unsigned(entry)]
            entry -= 1


@kernel
def sweep_backward(jumps: Jumps, flows: Floats) -> None:
    indptr, indices, data, holding = jumps
    for row in range(len(flows) - 1, -1, -1):
        mass = flows[unsigned(row)] * holding[unsigned(row)]
        entry = signed(indptr[unsigned(row)])
        while indices[unsigned(entry)] < row:
            flows[unsigned(indices[unsigned(entry)])] += mass * data[unsigned(entry)]
            entry += 1


def apply_preconditioned(jumps: Jumps, vector: Floats, out: Floats, scratch: Floats) -> None:
    """out = vector (I - B)^-1 (I - F - B) (I - F)^-1, for the price of one product.

    Eisenstat, "Efficient implementation of a class of preconditioned conjugate gradient methods".
    """
    scratch[:] = vector
    sweep_backward(jumps, scratch)
    np.subtract(vector, scratch, out=out)
    sweep_forward(jumps, out)
    out += scratch
