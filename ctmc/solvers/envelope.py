"""A sojourn matrix for a sparse block with a few dense rows, as block recursion has.

The phases are eliminated from those furthest from the dense rows to the dense rows themselves. Each
row then stays within a narrow envelope, and the zeros outside it cost nothing. As everywhere, a
pivot is a sum.
"""

import numpy as np

from ctmc.runtime.jit import Floats, Integers, kernel, unsigned
from ctmc.solvers.dense import SMALLEST_PIVOT
from ctmc.solvers.sojourn import never_leaves


class EnvelopeSojourn:
    """As Sojourn, where only the rows in `dense` are."""

    def __init__(self, rates: Floats, leaving: Floats, dense: Integers) -> None:
        size = len(leaving)
        self._order = np.empty(size, np.int64)
        self._order[size - len(dense) :] = dense
        _order_by_distance(rates, self._order, len(dense), np.zeros(size, np.int64))
        self._factors, self._ends = np.empty(size * size), np.empty(size, np.int64)
        if not _factor(rates, self._order, self._factors, leaving[self._order], self._ends):
            raise never_leaves()

    def after(self, matrix: Floats) -> Floats:
        """matrix @ N"""
        columns = np.ascontiguousarray(matrix.T[self._order])
        _substitute(self._factors, self._ends, columns.reshape(-1), len(matrix))
        result = np.empty_like(columns)
        result[self._order] = columns
        return result.T


@kernel
def _order_by_distance(rates: Floats, order: Integers, count: int, seen: Integers) -> None:
    """Fill `order` from its end, which holds the `count` dense rows, by breadth-first search."""
    size = len(order)
    filled, unseen = size - count, 0
    for place in range(filled, size):
        seen[order[place]] = 1
    for place in range(size - 1, -1, -1):
        if place < filled:
            while seen[unseen]:
                unseen += 1
            filled, order[place], seen[unseen] = place, unseen, 1
        phase, sparse = order[place], place < size - count
        for other in range(size):
            if not seen[other] and (
                rates[other, phase] > 0 or (sparse and rates[phase, other] > 0)
            ):
                filled -= 1
                order[filled], seen[other] = other, 1


@kernel
def _add(values: Floats, target: int, source: int, count: int, weight: float) -> None:
    for offset in range(count):
        values[unsigned(target + offset)] += weight * values[unsigned(source + offset)]


@kernel
def _factor(rates: Floats, order: Integers, out: Floats, leaving: Floats, ends: Integers) -> bool:
    """Row by row: rates into earlier phases, the pivot, then chances of later ones up to `ends`."""
    size = len(order)
    for row in range(size):
        start, end = row * size, row + 1
        for column in range(size):
            rate = rates[unsigned(order[row]), unsigned(order[column])]
            out[unsigned(start + column)] = rate
            end = max(end, column + 1 if rate != 0 else 0)
        for pivot in range(row):
            rate = out[unsigned(start + pivot)]
            if rate != 0:
                _add(
                    out, start + pivot + 1, pivot * size + pivot + 1, ends[pivot] - pivot - 1, rate
                )
                leaving[row] += rate * leaving[pivot]
                end = max(end, ends[pivot])
        total = leaving[row]
        for column in range(row + 1, end):
            total += out[unsigned(start + column)]
        if not total >= SMALLEST_PIVOT:
            return False
        for column in range(row + 1, end):
            out[unsigned(start + column)] /= total
        out[start + row], ends[row] = total, end
        leaving[row] /= total
    return True


@kernel
def _substitute(factors: Floats, ends: Integers, columns: Floats, count: int) -> None:
    """Multiply by N in place. `columns` holds `count` numbers for each phase."""
    size = len(ends)
    for row in range(size):
        for later in range(row + 1, ends[row]):
            _add(columns, later * count, row * count, count, factors[unsigned(row * size + later)])
    for row in range(size - 1, -1, -1):
        for offset in range(count):
            columns[unsigned(row * count + offset)] /= factors[row * size + row]
        for earlier in range(row):
            rate = factors[unsigned(row * size + earlier)]
            if rate != 0:
                _add(columns, earlier * count, row * count, count, rate)
