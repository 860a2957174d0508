"""One node for every kind of case: guards, min, max, tables and bounds all become If."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from math import prod
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom

from ctmc.language.nodes import Checked, Rest, Table, Tree, Where
from ctmc.language.printing import spell
from ctmc.symbolic.budget import Unsupported

_LONGEST_PRODUCT = 2000


class If(sympy.Function):  # type: ignore[misc]
    """If(e, a, b) is a where e >= 0, and b elsewhere. The value of e is a whole number."""

    is_commutative = True

    @classmethod
    def eval(cls, test: Tree, a: Tree, b: Tree) -> Tree | None:
        if test.is_number and test.is_comparable:
            return a if test >= 0 else b
        return a if a == b else None


def in_cases(tree: Tree) -> Tree:
    """The expression with If as its only kind of case."""
    if tree.is_Atom:
        return tree
    if isinstance(tree, Checked):
        return in_cases(tree.args[0])
    if isinstance(tree, Where):
        return choice(tree.args[0], in_cases(tree.args[1]), in_cases(tree.args[2]))
    if isinstance(tree, sympy.Piecewise):
        pieces = reversed(tree.args)
        return reduce(
            lambda rest, piece: choice(piece[1], in_cases(piece[0]), rest), pieces, sympy.nan
        )
    if isinstance(tree, sympy.Product):
        index, low, high = tree.limits[-1]
        body = sympy.Product(tree.function, *tree.limits[:-1]) if tree.limits[1:] else tree.function
        return Over(in_cases(body), index, in_cases(low), in_cases(high))
    parts = [in_cases(part) for part in tree.args]
    if isinstance(tree, Rest):
        return 1 - parts[0]
    if isinstance(tree, Table):
        return _table(parts[0], parts[1:], 0)
    if isinstance(tree, sympy.Min | sympy.Max):
        return reduce(lambda a, b: _extreme(a, b, isinstance(tree, sympy.Min)), parts)
    if isinstance(tree, sympy.Abs):
        return at_least_zero(parts[0], parts[0], -parts[0])
    if isinstance(tree, sympy.binomial):
        top, bottom = parts
        return sympy.factorial(top) / sympy.factorial(bottom) / sympy.factorial(top - bottom)
    return tree.func(*parts)


class Over(sympy.Function):  # type: ignore[misc]
    """Over(f, k, low, high) is the product of f for k from low to high."""

    is_commutative = True

    @classmethod
    def eval(cls, body: Tree, index: Tree, low: Tree, high: Tree) -> Tree | None:
        count = high - low + 1
        if count.is_Integer and count <= _LONGEST_PRODUCT:
            return sympy.Mul(*(body.xreplace({index: low + k}) for k in range(count)))
        return None

    @property
    def free_symbols(self) -> set[Tree]:
        body, index, low, high = self.args
        return set((body.free_symbols - {index}) | low.free_symbols | high.free_symbols)


def _extreme(a: Tree, b: Tree, least: bool) -> Tree:
    """A min and a max of one pair get the same test, so that one split decides both."""
    if (a - b).could_extract_minus_sign():
        a, b = b, a
    return at_least_zero(a - b, *((b, a) if least else (a, b)))


def _table(index: Tree, entries: Sequence[Tree], first: int) -> Tree:
    if len(entries) == 1:
        return If(index - first, If(first - index, entries[0], sympy.nan), sympy.nan)
    half = len(entries) // 2
    lower, upper = _table(index, entries[:half], first), _table(index, entries[half:], first + half)
    return If(index - first - half, upper, lower)


def choice(condition: Tree, a: Tree, b: Tree) -> Tree:
    if isinstance(condition, BooleanAtom):
        return a if condition else b
    if isinstance(condition, sympy.Not):
        return choice(condition.args[0], b, a)
    if isinstance(condition, sympy.And):
        return reduce(lambda inner, part: choice(part, inner, b), condition.args, a)
    if isinstance(condition, sympy.Or):
        return reduce(lambda inner, part: choice(part, a, inner), condition.args, b)
    if not isinstance(condition, sympy.Rel):
        raise Unsupported(f"the condition {condition} cannot be read")
    gap, sign = in_cases(condition.lhs) - in_cases(condition.rhs), condition.rel_op
    if sign in ("<", ">", "!="):
        sign, a, b = {"<": ">=", ">": "<=", "!=": "=="}[sign], b, a
    if sign == "==":
        return at_least_zero(gap, at_least_zero(-gap, a, b), b)
    return at_least_zero(gap if sign == ">=" else -gap, a, b)


def at_least_zero(gap: Tree, a: Tree, b: Tree) -> Tree:
    """a where gap >= 0, else b. Cases within the gap are lifted out, and it is made whole."""
    for inner in cases_in(gap):
        test, first, second = inner.args
        sides = (at_least_zero(gap.xreplace({inner: side}), a, b) for side in (first, second))
        return If(test, *sides)
    gap = sympy.expand(gap)
    if gap.has(sympy.nan, sympy.zoo):
        return sympy.nan
    if not gap.is_number:
        terms = gap.as_coefficients_dict()
        if not all(size.is_Rational and _is_whole(term) for term, size in terms.items()):
            raise Unsupported(f"the comparison of {spell(gap)} with 0 is not in whole numbers")
        gap = sympy.expand(gap * sympy.ilcm(1, *(size.q for size in terms.values())))
    return If(gap, a, b)


def _is_whole(term: Tree) -> bool:
    if term.is_Pow:
        return bool(term.exp.is_Integer and term.exp > 0 and _is_whole(term.base))
    if term.is_Mul or term.is_Add or isinstance(term, sympy.Mod):
        return all(_is_whole(part) for part in term.args)
    return bool(term.is_Symbol or term.is_Integer or isinstance(term, sympy.floor | sympy.ceiling))


def cases_in(tree: Tree) -> Iterator[Tree]:
    """The outermost If nodes, apart from those that a product's index runs through."""
    if isinstance(tree, If):
        yield tree
    else:
        for part in tree.args[2:] if isinstance(tree, Over) else tree.args:
            yield from cases_in(part)


def branches(tree: Tree) -> Iterator[tuple[tuple[Tree, ...], Tree]]:
    """Each value that the cases can give, with the quantities that are then at least zero."""
    for case in cases_in(tree):
        test = case.args[0]
        for side, tested in ((1, test), (2, -test - 1)):
            for tests, value in branches(tree.xreplace({case: case.args[side]})):
                yield (tested, *tests), value
        return
    yield (), tree


def provided(tests: Sequence[Tree], value: Tree) -> Tree:
    """The value where every test is at least zero, and 0 elsewhere."""
    return reduce(lambda inner, test: If(test, inner, sympy.S.Zero), reversed(tests), value)


def as_relation(test: Tree) -> Tree:
    """test >= 0, with no minus sign on either side."""
    up = sympy.Add(*(t for t in sympy.Add.make_args(test) if not t.could_extract_minus_sign()))
    return sympy.Ge(up, up - test) if up.free_symbols else sympy.Le(up - test, up)


def plain(tree: Tree) -> Tree:
    """The expression in SymPy's own nodes."""
    if tree.is_Atom:
        return tree
    if isinstance(tree, Where | Table | Checked | Rest):
        return plain(in_cases(tree))
    parts = [plain(part) for part in tree.args]
    if isinstance(tree, Over):
        return sympy.Product(parts[0], tuple(parts[1:]))
    if not isinstance(tree, If):
        return tree.func(*parts)
    test, a, b = parts
    if sympy.nan in (a, b):
        return b if a is sympy.nan else a
    for extreme, gap in ((sympy.Min, b - a), (sympy.Max, a - b)):
        if gap == test:
            return extreme(a, b)
    return sympy.Piecewise((a, as_relation(test)), (b, True))


def _stand_in(call: Tree) -> Tree:
    """A small value for each undefined function, so that 1 - f and f - g are not zero."""
    return sympy.Rational(1, 1009 + zlib.crc32(call.name.encode()) % 10_007)


def evaluator(tree: Tree, symbols: Sequence[Tree]) -> Callable[[Sequence[int]], Any]:
    """A quick function of the values of the symbols. Undefined functions get stand-ins."""
    places: Mapping[Tree, int] = {symbol: place for place, symbol in enumerate(symbols)}

    def built(node: Tree) -> Callable[[Sequence[int]], Any]:
        if node.is_Symbol:
            place = places[node]
            return lambda state: state[place]
        if node.is_Rational or isinstance(node, AppliedUndef):
            number = node if node.is_Rational else _stand_in(node)
            value = number.p if number.q == 1 else Fraction(number.p, number.q)
            return lambda _: value
        if node.is_Add or node.is_Mul or isinstance(node, If):
            parts = [built(part) for part in node.args]
            if isinstance(node, If):
                return lambda state: parts[1 if parts[0](state) >= 0 else 2](state)
            combine = sum if node.is_Add else prod
            return lambda state: combine(part(state) for part in parts)
        return lambda state: slowly(node, state)

    def slowly(node: Tree, state: Sequence[int]) -> Any:
        value = node.xreplace({s: sympy.Integer(v) for s, v in zip(symbols, state, strict=True)})
        value = value.xreplace({call: _stand_in(call) for call in value.atoms(AppliedUndef)})
        if value.is_Rational:
            return Fraction(value.p, value.q)
        return float(value) if value.is_real else float("nan")

    return built(tree)
