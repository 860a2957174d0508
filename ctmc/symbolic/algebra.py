"""Decides whether an expression is identically zero, as a rational function.

Powers, factorials and whatever else is not rational become symbols of their own, after their shifts
have been taken out: (n + 1)! is (n + 1) n!, and (a b)**(n + 1) is a b a**n b**n. Treating those
symbols as independent can miss an identity, but cannot invent one.
"""

import random
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import sympy
from sympy.polys.fields import field

from ctmc.language.nodes import Tree
from ctmc.symbolic.budget import Unsupported
from ctmc.symbolic.factored import is_zero

_LONGEST_SHIFT = 1000


class Rationalised:
    """`tree` is a rational function. `meanings` says what its new symbols stand for."""

    def __init__(self, tree: Tree, whole: Collection[Tree] = ()) -> None:
        self._whole = set(whole)
        self._symbols: dict[Tree, Tree] = {}
        self._lowest: dict[Tree, int] = {}
        for node in _factorials(tree):
            shift, rest = sympy.expand(node.args[0]).as_coeff_Add()
            if shift.is_Integer:
                self._lowest[rest] = min(self._lowest.get(rest, shift), shift)
        self.tree = self._rational(tree)
        self.meanings = {symbol: node for node, symbol in self._symbols.items()}

    def numerator(self) -> Tree | None:
        """In lowest terms; None if the expression is undefined."""
        if self.tree.has(sympy.nan, sympy.zoo, sympy.oo):
            return None
        return self.lowest_terms()[0]

    def lowest_terms(self) -> tuple[Tree | None, Tree | None]:
        symbols = sorted(self.tree.free_symbols, key=sympy.default_sort_key)
        try:
            element = field(symbols, sympy.QQ)[0].from_expr(self.tree)
        except (ZeroDivisionError, ValueError):
            return None, None
        return element.numer.as_expr(), element.denom.as_expr()

    def vanishes(self) -> bool:
        if self.tree.has(sympy.nan, sympy.zoo, sympy.oo):
            return False
        if self.tree.is_Rational:
            return bool(self.tree == 0)
        # One point can show that it does not, and spares the algebra.
        chooser = random.Random(0)
        symbols = sorted(self.tree.free_symbols, key=sympy.default_sort_key)
        value = self.tree.xreplace({s: sympy.Integer(chooser.randrange(2, 10**6)) for s in symbols})
        return not (value.is_Rational and value != 0) and is_zero(self.tree)

    def _opaque(self, node: Tree) -> Tree:
        if node not in self._symbols:
            self._symbols[node] = sympy.Dummy(f"u{len(self._symbols)}")
        return self._symbols[node]

    def _rational(self, tree: Tree) -> Tree:
        if tree.is_Symbol or tree.is_Rational or tree in (sympy.nan, sympy.zoo, sympy.oo):
            return tree
        if isinstance(tree, sympy.Add | sympy.Mul | sympy.Tuple):
            return tree.func(*map(self._rational, tree.args))
        if tree.is_Pow or isinstance(tree, sympy.exp):
            return self._power(*tree.as_base_exp())
        if isinstance(tree, sympy.factorial):
            shift, rest = sympy.expand(tree.args[0]).as_coeff_Add()
            if shift.is_Integer and shift - self._lowest[rest] < _LONGEST_SHIFT:
                lowest = self._lowest[rest]
                steps = (self._rational(rest) + k for k in range(lowest + 1, shift + 1))
                return self._opaque(sympy.factorial(rest + lowest)) * sympy.Mul(*steps)
        return self._opaque(tree)

    def _power(self, base: Tree, exponent: Tree) -> Tree:
        if exponent.is_Integer:
            return self._rational(base) ** exponent
        if base == 0:
            return self._opaque(base**exponent)
        result = sympy.S.One
        for term, size in sympy.expand(exponent).as_coefficients_dict().items():
            if term == 1 and size.is_Rational:
                root = self._opaque(sympy.Pow(base, size % 1, evaluate=False)) if size % 1 else 1
                result *= self._rational(base) ** (size // 1) * root
            elif size.is_Integer and term.free_symbols <= self._whole and term.is_polynomial():
                for factor, times in _irreducible(base):
                    result *= self._opaque(sympy.Pow(factor, term)) ** (size * times)
            else:
                power = sympy.Pow(base, term / size.q, evaluate=False)
                result *= self._opaque(power) ** size.p
        return result


def _factorials(tree: Tree) -> list[Tree]:
    """Those that take part in the arithmetic. One inside a case may never be evaluated."""
    if isinstance(tree, sympy.factorial):
        return [tree, *_factorials(tree.args[0])]
    if isinstance(tree, sympy.Add | sympy.Mul | sympy.Pow | sympy.Tuple):
        return [node for part in tree.args for node in _factorials(part)]
    return []


@lru_cache(maxsize=4096)
def _irreducible(base: Tree) -> tuple[tuple[Tree, int], ...]:
    number, rest = sympy.factor(base).as_coeff_Mul()
    found = [(sympy.Integer(p), k) for p, k in sympy.factorrat(number, limit=10_000).items()]
    for factor in sympy.Mul.make_args(rest) if rest != 1 else ():
        inner, power = factor.as_base_exp()
        found.append((inner, power) if power.is_Integer else (factor, 1))
    return tuple(found)


def in_lowest_terms(tree: Tree, whole: Collection[Tree] = ()) -> Tree:
    """A factored form, with cases and functions left whole."""
    form = Rationalised(tree, whole)
    above, below = form.lowest_terms()
    if above is None:
        return tree
    return (sympy.factor(above) / sympy.factor(below)).xreplace(form.meanings)


def with_positive_factors(tree: Tree, numbers: Mapping[Tree, Tree]) -> Tree:
    """The same product with 1 - p for -(p - 1), going by the model's own values."""
    sign, factors = 1, []
    for factor in sympy.Mul.make_args(tree):
        base, power = factor.as_base_exp()
        flips = (base.is_Add or base.is_Number) and base.xreplace(numbers).is_negative
        if flips and power.is_Integer:
            sign, factor = sign * (-1) ** (power % 2), (-base) ** power
        factors.append(factor)
    return sympy.Mul(sign, *factors)


def stationary_weights(
    size: int, moves: Sequence[tuple[int, int, Tree]], most_terms: int
) -> list[Tree]:
    """The weights of an irreducible chain, the first being 1, by GTH in rational functions.

    Exact elimination can swell without limit, so a formula of more than `most_terms` is refused.
    """
    form = Rationalised(sympy.Tuple(*(rate for _, _, rate in moves)))
    rates = form.tree.args
    symbols = sorted({s for rate in rates for s in rate.free_symbols}, key=sympy.default_sort_key)
    numbers = field(symbols, sympy.QQ)[0] if symbols else sympy.QQ
    convert = numbers.from_expr if symbols else numbers.from_sympy

    def short(element: Any) -> Any:
        if symbols and len(element.numer) + len(element.denom) > most_terms:
            raise Unsupported(f"a formula grows past {most_terms} terms")
        return element

    def total(elements: Collection[Any]) -> Any:
        result = numbers.zero
        for element in elements:
            result = short(result + element)
        return result

    rows: list[dict[int, Any]] = [defaultdict(lambda: numbers.zero) for _ in range(size)]
    for (source, target, _), rate in zip(moves, rates, strict=True):
        if source != target:
            rows[source][target] += convert(rate)
    for last in range(size - 1, 0, -1):
        onward: Mapping[int, Any] = {to: rate for to, rate in rows[last].items() if to < last}
        leaving = total(onward.values())
        if not leaving:
            raise Unsupported("some states are never left for the others")
        for source, row in enumerate(rows[:last]):
            if last in row:
                row[last] = short(row[last] / leaving)
                for target in onward.keys() - {source}:
                    row[target] = short(row[target] + row[last] * onward[target])
    weights = [numbers.one]
    for state in range(1, size):
        pairs = zip(weights, rows, strict=False)
        weights.append(total([weight * row[state] for weight, row in pairs if state in row]))
    trees = [weight.as_expr() if symbols else numbers.to_sympy(weight) for weight in weights]
    return [tree.xreplace(form.meanings) for tree in trees]
