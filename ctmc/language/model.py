"""Model: where the user declares parameters, variables, rules and measures."""

from __future__ import annotations

import copy
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import sympy

from ctmc.errors import ModelError, suggestion
from ctmc.language.definition import Definition, Dynamics, Parameter, Rule, Variable, require_own
from ctmc.language.expression import (
    Expression,
    Operand,
    Origin,
    as_expression,
    condition_tree,
    expression_for,
    number_tree,
    origins_of,
)
from ctmc.language.nodes import Flow, Mean, Tree
from ctmc.language.printing import spell


class Model:
    """A continuous-time Markov model: whole-number variables, and rules that change them.

    >>> m = ctmc.Model("M/M/1")
    >>> lam, mu = m.parameters(lam=1.0, mu=2.0)
    >>> n = m.variable("n")
    >>> m.rule("arrive", rate=lam, to={n: n + 1})
    >>> m.rule("serve", rate=mu, when=n > 0, to={n: n - 1})
    >>> m.measure("size", ctmc.mean(n))
    >>> round(ctmc.solve(m.at(lam=1.5)).measures["size"], 8)
    3.0
    """

    def __init__(self, name: str = "model") -> None:
        self.name = _checked_name(name, "model")
        self._origins: dict[str, Origin] = {}
        self._parameters: dict[str, Parameter] = {}
        self._variables: dict[str, Variable] = {}
        self._rules: list[Rule] = []
        self._measures: dict[str, Tree] = {}
        self._dynamics: Dynamics | None = None

    def parameter(
        self, name: str, value: float, *, low: float | None = None, high: float | None = None
    ) -> Expression:
        """Declare a named number. It stays a symbol, so `at` can give it another value."""
        self._require_unused(name, "parameter")
        self._parameters[name] = _checked(Parameter(name, value, low, high))
        return self._declare(name, "parameter")

    def parameters(self, /, **values: float) -> tuple[Expression, ...]:
        """Declare several parameters, and return them in order."""
        return tuple(self.parameter(name, value) for name, value in values.items())

    def variable(
        self,
        name: str,
        *,
        low: Operand = 0,
        high: Operand | None = None,
        initial: Operand | None = None,
    ) -> Expression:
        """Declare a whole-number variable from `low` to `high`, both included.

        Without `high` it has no upper end. It starts at `initial`, or else at `low`. All three
        may depend on parameters.
        """
        self._require_unused(name, "variable")
        endless = high is None or (isinstance(high, float) and high == math.inf)
        with _context(f"variable {name!r}"):
            if low is None or (isinstance(low, float) and low == -math.inf):
                raise ModelError("A variable needs a lower end. Give low a whole number.")
            variable = Variable(
                sympy.Symbol(name),
                self._constant(low),
                None if endless else self._constant(high),
                self._constant(low if initial is None else initial),
            )
        variable.range(self._values())
        self._variables[name] = variable
        self._dynamics = None
        return self._declare(name, "variable")

    def rule(
        self,
        name: str,
        *,
        rate: Operand,
        when: Operand | Sequence[Operand] | None = None,
        to: Mapping[Expression, Operand] | None = None,
    ) -> None:
        """Declare that, where `when` holds, the variables in `to` change together at `rate`.

        `when` may be a list, meaning all of its conditions. A rate of zero is no transition.
        Several rules may share a name, and their flows then add.
        """
        _checked_name(name, "rule")
        conditions = [] if when is None else when if isinstance(when, list | tuple) else [when]
        with _context(f"rule {name!r}"):
            guard = sympy.And(*(condition_tree(self._of_state(part)) for part in conditions))
            rule = Rule(name, number_tree(self._of_state(rate)), guard, self._updates(to))
        self._rules.append(rule)
        self._dynamics = None

    def measure(self, name: str, value: Operand) -> None:
        """Declare a result: a formula in `ctmc.mean`, `probability`, `flow` and parameters."""
        if _checked_name(name, "measure") in self._measures:
            raise ModelError(f"There is a measure {name!r} already. Give this one another name.")
        with _context(f"measure {name!r}"):
            tree = number_tree(self._own(value))
            outside = tree.xreplace({term: sympy.Dummy() for term in tree.atoms(Mean, Flow)})
            for variable in self._variables.values():
                if variable.symbol in outside.free_symbols:
                    raise ModelError(
                        f"{variable.name} changes with time, so it needs averaging. Write "
                        f"ctmc.mean({variable.name}), or ctmc.probability(...) of a condition."
                    )
        self._measures[name] = tree

    def at(self, /, **values: float) -> Model:
        """A copy of the model at other parameter values."""
        # Settled now, so that the copy shares what is compiled and explored for it.
        self._settled_dynamics()
        other = copy.copy(self)
        for name, value in values.items():
            if name not in self._parameters:
                kind = " It is a variable." if name in self._variables else ""
                raise ModelError(
                    f"Model {self.name!r} has no parameter {name!r}.{kind} "
                    f"{suggestion(name, self._parameters)}"
                )
            other._parameters[name] = _checked(replace(self._parameters[name], value=value))
        new_values = other._values()
        for variable in other._variables.values():
            variable.range(new_values)
        return other

    def __copy__(self) -> Model:
        other = object.__new__(type(self))
        for field, value in vars(self).items():
            setattr(other, field, value.copy() if isinstance(value, dict | list) else value)
        return other

    def __getitem__(self, name: str) -> Expression:
        """The variable or parameter of this name."""
        if name not in self:
            raise ModelError(
                f"Model {self.name!r} has no variable or parameter {name!r}. "
                f"{suggestion(name, self._origins)}"
            )
        return expression_for(self._origins[name])

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._origins

    def __repr__(self) -> str:
        def span(variable: Variable) -> str:
            high = "" if variable.high is None else spell(variable.high)
            return f"{variable.name} in {spell(variable.low)}..{high}"

        parts = {
            "parameters": [f"{p.name}={p.value:g}" for p in self._parameters.values()],
            "variables": [span(variable) for variable in self._variables.values()],
            "rules": list(dict.fromkeys(rule.name for rule in self._rules)),
            "measures": list(self._measures),
        }
        lines = [f"  {label:<11} {', '.join(items)}" for label, items in parts.items() if items]
        return "\n".join([f"Model {self.name!r}", *lines])

    def _settled_dynamics(self) -> Dynamics:
        if self._dynamics is None:
            self._dynamics = Dynamics(tuple(self._variables.values()), tuple(self._rules))
        return self._dynamics

    def _values(self) -> dict[Tree, float]:
        return {sympy.Symbol(name): known.value for name, known in self._parameters.items()}

    def _require_unused(self, name: str, kind: str) -> None:
        if _checked_name(name, kind) in self._origins:
            raise ModelError(
                f"Model {self.name!r} has a {self._origins[name].kind} {name!r} already. Give this "
                f"{kind} another name, or fetch the first with m[{name!r}]."
            )

    def _declare(self, name: str, kind: str) -> Expression:
        self._origins[name] = Origin(kind, name, self.name, secrets.randbits(64))
        return self[name]

    def _own(self, value: object) -> Expression:
        expression = as_expression(value)
        require_own(expression, self._origins)
        return expression

    def _of_state(self, value: object) -> Expression:
        expression = self._own(value)
        if number_tree(expression).has(Mean, Flow):
            raise ModelError(
                f"`{expression}` is a long-run value, which only a measure may use. Write this "
                "in variables and parameters."
            )
        return expression

    def _constant(self, value: object) -> Tree:
        expression = self._of_state(value)
        if any(origin.kind == "variable" for origin in origins_of(expression)):
            raise ModelError(
                f"`{expression}` depends on a variable. A range and an initial value may use "
                "parameters only; keep one variable below another with when= in the rules."
            )
        return number_tree(expression)

    def _updates(self, to: Mapping[Expression, Operand] | None) -> tuple[tuple[Tree, Tree], ...]:
        if to is None:
            return ()
        if not isinstance(to, Mapping):
            raise ModelError(f"to= maps variables to new values, as in to={{n: n + 1}}; not {to}.")
        updates: dict[Tree, Tree] = {}
        for key, value in to.items():
            symbol = number_tree(self._own(key))
            if not (symbol.is_Symbol and symbol.name in self._variables):
                raise ModelError(
                    f"`{key}` is not a variable, so a rule cannot change it. "
                    f"{suggestion(key, self._variables)}"
                )
            if symbol in updates:
                raise ModelError(f"to= gives {key} two new values. Keep one.")
            updates[symbol] = number_tree(self._of_state(value))
            step = updates[symbol] - symbol
            if any(tree.is_Number and not tree.is_Integer for tree in (updates[symbol], step)):
                raise ModelError(
                    f"The new value of {key}, {spell(updates[symbol])}, is not a whole number. "
                    "Count in smaller units, or round with ctmc.floor or ctmc.ceil."
                )
        return tuple(updates.items())


def definition_of(model: Model) -> Definition:
    """The model as it stands now. Later declarations do not change the result."""
    return Definition(
        model.name,
        model._settled_dynamics(),
        model._values(),
        dict(model._measures),
        dict(model._origins),
    )


@contextmanager
def _context(place: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In {place}: {error}") from None


def _checked_name(name: object, kind: str) -> str:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise ModelError(f"The name of a {kind} must be printable text on one line, not {name!r}.")
    return name


def _checked(parameter: Parameter) -> Parameter:
    name, value = parameter.name, parameter.value
    for number in (value, *(end for end in (parameter.low, parameter.high) if end is not None)):
        if not isinstance(number, Real):
            raise ModelError(
                f"Parameter {name!r} takes plain numbers, not {number!r}. A quantity derived from "
                "parameters needs no declaration: write rho = lam / mu."
            )
    if not abs(int(value) if isinstance(value, Integral) else float(value)) < 2**1023:
        raise ModelError(f"Parameter {name!r} must be finite, not {value}.")
    low = -math.inf if parameter.low is None else parameter.low
    high = math.inf if parameter.high is None else parameter.high
    if not low <= value <= high:
        raise ModelError(
            f"Parameter {name!r} is {value}, outside its range [{low}, {high}]. Choose a value "
            "within it."
        )
    plain: Any = int if isinstance(value, Integral) else float
    return replace(parameter, value=plain(value))
