"""Solution: a distribution over a chain's states, and the questions that it answers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.analysis.report import Report, aligned, report_rows
from ctmc.analysis.tails import tails_of
from ctmc.analysis.truncation import Outcome
from ctmc.errors import ConvergenceError, InputError, suggestion
from ctmc.generators.chain import Chain
from ctmc.language import functions
from ctmc.language.definition import require_own
from ctmc.language.expression import (
    Expression,
    Operand,
    as_expression,
    condition_tree,
    expression_for,
    number_tree,
)
from ctmc.language.nodes import Flow, Mean, Tree
from ctmc.language.printing import spell
from ctmc.runtime.jit import Floats
from ctmc.runtime.limits import Limits

Quantity = Operand | str | Sequence[float] | NDArray[Any]

# A query that the cuts were not chosen for may lose this much to them, as a multiple of tol.
_UNDECLARED_SLACK = 1e4
_LONGEST_AXIS = 10**9


class Solution:
    """The long-run distribution of a chain.

    `pi[i]` is the probability of state i of `chain`, `measures` maps each declared measure to its
    value, and `report` says how they were found. A query takes an expression, a variable's name, or
    an array with a value for each state. After a block method, `G` is the matrix of first passage
    down a level, at high levels, and after "qbd" `R` is the rate matrix; otherwise they are None.

    >>> solution = ctmc.solve([[-1, 1], [3, -3]])
    >>> solution.mean([10, 30]), solution.marginal("state").tolist()
    (15.0, [0.75, 0.25])
    """

    def __init__(self, chain: Chain, outcome: Outcome, report: Report, tol: float) -> None:
        self.chain = chain
        self.pi: Floats = outcome.answer.stationary.pi
        self.measures: dict[str, float] = outcome.answer.measures
        self.report = report
        self.G: Floats | None = outcome.answer.passage
        self.R: Floats | None = outcome.answer.ratio
        self._outcome, self._tol = outcome, tol
        self._definition = outcome.answer.explored.definition

    def mean(self, x: Quantity) -> float:
        """The long-run mean of x."""
        if _is_array(x):
            return float(self.pi @ self._array(x))
        return self._mean(self._tree(x))

    def variance(self, x: Quantity) -> float:
        """The long-run variance of x."""
        if _is_array(x):
            return float(self.pi @ (self._array(x) - self.mean(x)) ** 2)
        return self.mean((self._expression(x) - self.mean(x)) ** 2)

    def probability(self, condition: Quantity) -> float:
        """The long-run share of time in which the condition holds."""
        if not _is_array(condition):
            condition_tree(self._expression(condition))
        elif np.asarray(condition).dtype != bool:
            raise InputError("probability takes a condition, or True or False for each state.")
        return self.mean(condition)

    def flow(self, *names: str) -> float:
        """How often the named rules fire, per unit of time."""
        return self._mean(self._definition.dynamics.integrand(number_tree(functions.flow(*names))))

    def marginal(self, *variables: Expression | str) -> Floats:
        """The joint distribution of some variables, with an axis for each.

        Index 0 is a variable's `low`. An axis runs to its `high`, or to the highest level reached
        if it is cut, or its `high` is none or a billion and more. An expression with values
        0, 1, 2, ..., such as a service's `busy`, is indexed by its value.
        """
        if not variables:
            raise InputError("marginal takes one variable or more.")
        indices, shape = [], []
        for variable in variables:
            if str(variable) not in self.chain.states:
                values = self._whole_values(variable)
                indices.append(values)
                shape.append(int(values.max()) + 1)
                continue
            values = self.chain.states[variable]
            span = self._definition.ranges[self._definition.dynamics.names.index(str(variable))]
            is_cut = str(variable) in self.report.truncation or (span.high or 0) >= _LONGEST_AXIS
            high = int(values.max()) if span.high is None or is_cut else span.high
            indices.append(values - span.low)
            shape.append(high - span.low + 1)
        Limits().require_memory(8.0 * math.prod(shape), "This marginal", "use fewer variables")
        cells = np.ravel_multi_index(indices, shape)
        return np.asarray(np.bincount(cells, self.pi, math.prod(shape)), float).reshape(shape)

    def __repr__(self) -> str:
        measures = [(name, f"{value:.10g}") for name, value in self.measures.items()]
        parts = [aligned(measures, "  "), aligned(report_rows(self.report), "  ")]
        return f"Solution of {self._definition.name!r}\n" + "\n\n".join(filter(None, parts))

    def _expression(self, x: object) -> Expression:
        origins = self._definition.origins
        if isinstance(x, str):
            origins = {n: o for n, o in origins.items() if o.kind in ("variable", "parameter")}
            if x not in origins:
                measure = " It is a measure: read it from .measures." if x in self.measures else ""
                raise InputError(f"There is no variable {x!r}.{measure} {suggestion(x, origins)}")
            return expression_for(origins[x])
        expression = as_expression(x)
        require_own(expression, origins)
        return expression

    def _tree(self, x: object) -> Tree:
        """The tree of x, with any long-run values in it worked out."""
        tree = number_tree(self._expression(x))
        integrand = self._definition.dynamics.integrand
        terms = {term: self._mean(integrand(term)) for term in tree.atoms(Mean, Flow)}
        return tree.xreplace({t: number_tree(as_expression(value)) for t, value in terms.items()})

    def _mean(self, tree: Tree) -> float:
        answer = self._outcome.answer
        average = answer.average(tree)
        for name in self._outcome.grown:
            error = tails_of(answer, name, {tree: average})[tree].error
            if error > _UNDECLARED_SLACK * self._tol * max(1, average.size):
                raise ConvergenceError(
                    f"The mean of `{spell(tree)}` depends on levels of {name!r} beyond its cut at "
                    f"{self.report.truncation[name]:,}. Declare it with m.measure before solving, "
                    "so that the cut is chosen for it."
                )
        return average.value

    def _whole_values(self, x: object) -> NDArray[np.int64]:
        (values,) = self._outcome.answer.explored.evaluate([self._tree(x)])
        if not ((values >= 0) & (values < 2**53) & (values % 1 == 0)).all():
            raise InputError(f"`{x}` has no marginal: its values are not all 0, 1, 2, and so on.")
        return values.astype(np.int64)

    def _array(self, x: object) -> Floats:
        values = np.asarray(x)
        if values.shape != self.pi.shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"An array in a query needs one number for each of the {len(self.pi):,} states; "
                f"this one holds {values.dtype} in shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"Entry {np.isfinite(values).argmin()} of the array is not finite.")
        return values.astype(float)


def _is_array(x: object) -> bool:
    return isinstance(x, list | tuple | range) or (isinstance(x, np.ndarray) and x.ndim > 0)
