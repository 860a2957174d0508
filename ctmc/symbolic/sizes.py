"""Sorts a model's parameters by the part that they play in the shape of its state space."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from ctmc.language.asymptotics import factors_of
from ctmc.language.definition import Dynamics
from ctmc.language.nodes import Checked, Table, Tree, Where
from ctmc.symbolic.cases import in_cases


class Roles(NamedTuple):
    sizes: set[Tree]  # they set a range or decide a case
    pinned: set[Tree]  # they cannot stay symbols


def roles_of(dynamics: Dynamics, numbers: Mapping[Tree, Tree], others: Sequence[Tree]) -> Roles:
    ends = [e for v in dynamics.variables for e in (v.low, v.high, v.initial) if e is not None]
    targets = [target for rule in dynamics.rules for _, target in rule.updates]
    trees = [*(rule.guarded_rate for rule in dynamics.rules), *targets, *others]
    switches = [switch for tree in trees for switch in _switches(tree)]
    switches += [f for rule in dynamics.rules for f in ending_factors(rule.rate, dynamics.symbols)]
    sizes = {s for tree in (*ends, *switches) for s in tree.free_symbols} & set(numbers)

    pinned = {s for target in targets for s in target.free_symbols}
    pinned |= {s for end in ends if not end.is_polynomial() for s in end.free_symbols}
    pinned |= {s for s in sizes if not (numbers[s].is_Integer and numbers[s] >= 0)}
    for switch in switches:
        if switch.free_symbols <= set(numbers):
            pinned |= switch.free_symbols
        for node in sympy.preorder_traversal(switch):
            scaled = node.is_Mul and sum(bool(part.free_symbols) for part in node.args) > 1
            if scaled or node.is_Pow or isinstance(node, sympy.Function):
                pinned |= node.free_symbols
    for rule in dynamics.rules:
        pinned.update(_silencing(rule.rate, numbers))
    return Roles(sizes, pinned & set(numbers))


def ending_factors(rate: Tree, variables: Sequence[Tree]) -> list[Tree]:
    """Factors such as N - n, which end the state space just as a guard does."""
    return [
        factor
        for factor in factors_of(rate)
        if factor.is_Add
        and factor.free_symbols & set(variables)
        and factor.is_polynomial(*variables)
        and any(term.could_extract_minus_sign() for term in factor.args)
    ]


def _silencing(tree: Tree, numbers: Mapping[Tree, Tree]) -> Iterator[Tree]:
    """Parameters whose values make a part of a rate zero, and so may switch a move off."""
    if not tree.free_symbols or isinstance(tree, sympy.Min | sympy.Max | sympy.Mod):
        return
    parts = tree.args[1:] if isinstance(tree, Where | Table) else tree.args
    inner = [
        s
        for part in parts[: 1 if isinstance(tree, Checked) else None]
        for s in _silencing(part, numbers)
    ]
    if not inner and tree.free_symbols <= set(numbers) and in_cases(tree.xreplace(numbers)) == 0:
        inner = list(tree.free_symbols)
    yield from inner


def _switches(tree: Tree) -> Iterator[Tree]:
    """The quantities that decide cases, or that have to be whole numbers."""
    if isinstance(tree, sympy.Rel | sympy.Min | sympy.Max):
        yield from (a - b for a, b in itertools.combinations(tree.args, 2))
    elif isinstance(tree, Table | sympy.Abs):
        yield tree.args[0]
    elif isinstance(tree, sympy.Mod | sympy.floor | sympy.ceiling):
        yield tree
    elif isinstance(tree, sympy.factorial | sympy.binomial):
        yield from (part + sympy.Dummy() for part in tree.args)
    elif isinstance(tree, sympy.Product):
        yield from (end + sympy.Dummy() for limit in tree.limits for end in limit[1:])
    for part in tree.args[: 1 if isinstance(tree, Checked) else None]:
        yield from _switches(part)
