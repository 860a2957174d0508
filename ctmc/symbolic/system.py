"""A model as the prover reads it: moves by constant steps, on a set given by inequalities.

The set holds every reachable state. It is the variables' ranges, cut down by the conservation laws
and by those guards that every move is proved to keep.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import sympy

from ctmc.language.asymptotics import exact_values, factors_of
from ctmc.language.definition import Definition, Rule
from ctmc.language.nodes import Checked, Table, Tree
from ctmc.symbolic.budget import Unsupported
from ctmc.symbolic.cases import If, branches, in_cases, provided
from ctmc.symbolic.regions import Region

Step = tuple[int, ...]

_MOST_CASES = 2000


class Move(NamedTuple):
    rule: Rule
    step: Step
    rate: Tree  # zero where the move is not possible


class System:
    """With `keep_sizes`, whole-number parameters in ranges and guards stay symbols if they can.

    `others` are further expressions, such as a weight, whose sizes count too.
    """

    def __init__(
        self,
        definition: Definition,
        keep_sizes: bool,
        others: Sequence[Tree] = (),
        all_fixed: bool = False,
    ) -> None:
        self.definition, self.variables = definition, definition.dynamics.symbols
        self.numbers = exact_values(definition.values)
        sizes, awkward = self._structural(others)
        awkward |= {s for s in sizes if not (self.numbers[s].is_Integer and self.numbers[s] >= 0)}
        fixed = (awkward if keep_sizes else awkward | sizes) | self._silencing()
        fixed |= set(self.numbers) if all_fixed else set()
        self.fixed = {symbol: self.numbers[symbol] for symbol in fixed}
        self.sizes = tuple(sorted(sizes - fixed, key=str))
        self.whole = (*self.variables, *self.sizes)

        declared = definition.dynamics.variables
        self.lows = [self.read(variable.low) for variable in declared]
        self.highs = [None if v.high is None else self.read(v.high) for v in declared]
        self.initial = [self.read(variable.initial) for variable in declared]
        self.ranges = [v - low for v, low in zip(self.variables, self.lows, strict=True)]
        self.ranges += [
            h - v for v, h in zip(self.variables, self.highs, strict=True) if h is not None
        ]
        self.assumed = [size - min(self.numbers[size], 1) for size in self.sizes]
        self.assumed += [t for t in map(self.at_start, self.ranges) if t.free_symbols]
        if any(tree.has(If) for tree in (*self.ranges, *self.initial)):
            raise Unsupported("a variable's range depends on a case")
        self.assigned: set[Tree] = set()  # variables that are set, and do not count up and down
        self._box = Region(self.whole, self.assumed + self.ranges)
        self.moves = [move for rule in definition.dynamics.rules for move in self._moves(rule)]

    def read(self, tree: Tree) -> Tree:
        return in_cases(tree.xreplace(self.fixed))

    def shifted(self, tree: Tree, step: Iterable[int]) -> Tree:
        return tree.xreplace({v: v + k for v, k in zip(self.variables, step, strict=True) if k})

    def at(self, tree: Tree, state: Iterable[Tree]) -> Tree:
        return tree.xreplace(dict(zip(self.variables, map(sympy.S, state), strict=True)))

    def at_start(self, tree: Tree) -> Tree:
        return self.at(tree, self.initial)

    @property
    def scope(self) -> str:
        kept = [f"whole {size} >= {min(self.numbers[size], 1)}" for size in self.sizes]
        fixed = sorted(f"{symbol} = {self.definition.values[symbol]:g}" for symbol in self.fixed)
        parts = [f"kept as symbols: {', '.join(kept)}"] * bool(kept)
        parts += [f"fixed: {', '.join(fixed)}"] * bool(fixed)
        return "; ".join(parts) or "no size is a parameter"

    @cached_property
    def invariants(self) -> list[Tree]:
        """Quantities that are at least zero in every reachable state."""
        steps = sympy.Matrix([move.step for move in self.moves] or [(0,) * len(self.variables)])
        laws = []
        for vector in steps.nullspace():
            law = vector.dot(sympy.Matrix(self.variables)) * sympy.ilcm(1, *(x.q for x in vector))
            laws += [sympy.expand(side * (law - self.at_start(law))) for side in (1, -1)]
        known = self.ranges + laws
        return known + self._kept_guards(Region(self.whole, self.assumed + known))

    @cached_property
    def region(self) -> Region:
        return Region(self.whole, self.assumed + self.invariants)

    def _kept_guards(self, region: Region) -> list[Tree]:
        """What a guard leaves true after its move, if it holds at first and no move breaks it."""
        firings = [
            (move.step, tests)
            for move in self.moves
            for tests, value in itertools.islice(branches(move.rate), _MOST_CASES)
            if value != 0
        ]
        if any(
            len(list(itertools.islice(branches(m.rate), _MOST_CASES))) == _MOST_CASES
            for m in self.moves
        ):
            return []
        after = (self.shifted(t, [-k for k in step]) for step, tests in firings for t in tests)
        candidates = [
            test
            for test in dict.fromkeys(map(sympy.expand, after))
            if region.decide(test) is None and region.decide(sympy.expand(self.at_start(test)))
        ]
        while True:
            broken = set()
            for step, tests in firings:
                with region.within(*candidates, *tests):
                    moved = ((test, sympy.expand(self.shifted(test, step))) for test in candidates)
                    broken |= {test for test, new in moved if region.allows(-new - 1)}
            if not broken:
                return candidates
            candidates = [test for test in candidates if test not in broken]

    def _structural(self, others: Sequence[Tree]) -> tuple[set[Tree], set[Tree]]:
        """The parameters that shape the states and cases; and those that cannot stay symbols."""
        dynamics, variables = self.definition.dynamics, set(self.variables)
        ends = [
            end for v in dynamics.variables for end in (v.low, v.high, v.initial) if end is not None
        ]
        targets = [target for rule in dynamics.rules for _, target in rule.updates]
        trees = [*(rule.guarded_rate for rule in dynamics.rules), *targets, *others]
        switches = [switch for tree in trees for switch in _switches(tree)]
        # A factor such as N - n ends the state space just as a guard does.
        switches += [
            factor
            for rule in dynamics.rules
            for factor in factors_of(rule.rate)
            if factor.is_Add
            and factor.free_symbols & variables
            and factor.is_polynomial(*variables)
            and any(term.could_extract_minus_sign() for term in factor.args)
        ]
        awkward = {s for target in targets for s in target.free_symbols}
        awkward |= {s for end in ends if not end.is_polynomial() for s in end.free_symbols}
        for switch in switches:
            if not switch.free_symbols - set(self.numbers):
                awkward |= switch.free_symbols
            for node in sympy.preorder_traversal(switch):
                scaled = node.is_Mul and sum(bool(part.free_symbols) for part in node.args) > 1
                if scaled or node.is_Pow or isinstance(node, sympy.Function):
                    awkward |= node.free_symbols
        sizes = {s for tree in (*ends, *switches) for s in tree.free_symbols} - variables
        return sizes & set(self.numbers), awkward & set(self.numbers)

    def _silencing(self) -> set[Tree]:
        """Parameters whose present values switch a move off, and so change the state space."""
        found: set[Tree] = set()
        for rule in self.definition.dynamics.rules:
            for factor in factors_of(rule.rate):
                for part in factor.args[1:] if isinstance(factor, Table) else [factor]:
                    if (
                        part.free_symbols <= set(self.numbers)
                        and in_cases(part.xreplace(self.numbers)) == 0
                    ):
                        found |= part.free_symbols
        return found

    def _moves(self, rule: Rule) -> Iterator[Move]:
        rate, updates = self.read(rule.guarded_rate), dict(rule.updates)
        targets = [self.read(updates.get(variable, variable)) for variable in self.variables]
        self.assigned |= {
            v for v, t in zip(self.variables, targets, strict=True) if v not in t.free_symbols
        }
        for tests, chosen in branches(sympy.Tuple(*targets)):
            steps = [sympy.expand(t - v) for t, v in zip(chosen, self.variables, strict=True)]
            for values in self._values_of({s for step in steps for s in step.free_symbols}, rule):
                pinned = [side * (v - value) for v, value in values.items() for side in (1, -1)]
                with self._box.within(*tests, *pinned):
                    own = self._box.resolve(rate).xreplace(values) if self._box.allows() else 0
                step = [entry.xreplace(values) for entry in steps]
                if own != 0 and all(entry.is_Integer for entry in step):
                    yield Move(rule, tuple(map(int, step)), provided([*tests, *pinned], own))

    def _values_of(self, symbols: set[Tree], rule: Rule) -> Iterator[Mapping[Tree, Tree]]:
        """Every value of the variables on which the size of a step depends."""
        self.assigned |= symbols
        spans, count = {}, 1
        for variable, low, high in zip(self.variables, self.lows, self.highs, strict=True):
            if variable in symbols:
                if high is None or not (low.is_Integer and high.is_Integer):
                    raise Unsupported(
                        f"rule {rule.name!r} moves by a step that grows with {variable}"
                    )
                spans[variable], count = range(low, high + 1), count * (high - low + 1)
        if count > _MOST_CASES:
            raise Unsupported(f"rule {rule.name!r} has more than {_MOST_CASES:,} different steps")
        for values in itertools.product(*spans.values()):
            yield dict(zip(spans, map(sympy.Integer, values), strict=True))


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
