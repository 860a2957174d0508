"""Expressions as the user would type them."""

import sympy
from sympy.printing.str import StrPrinter

from ctmc.language.nodes import Tree


class _Printer(StrPrinter):  # type: ignore[misc]
    def _call(self, name: str, *arguments: Tree) -> str:
        return f"{name}({', '.join(self._print(argument) for argument in arguments)})"

    def _print_Relational(self, tree: Tree) -> str:
        return f"{self._print(tree.lhs)} {tree.rel_op} {self._print(tree.rhs)}"

    def _print_And(self, tree: Tree) -> str:
        sign = " & " if isinstance(tree, sympy.And) else " | "
        return sign.join(sorted(f"({self._print(part)})" for part in tree.args))

    _print_Or = _print_And

    def _print_Rational(self, tree: Tree) -> str:
        return f"{tree.p}/{tree.q}" if tree.q < 10 else repr(tree.p / tree.q)

    def _print_Mul(self, tree: Tree) -> str:
        factor, rest = tree.as_coeff_Mul()
        if factor.is_Rational and factor.q >= 10 and abs(factor.p) != 1:
            return f"{self._print(factor)}*{self.parenthesize(rest, 49)}"
        return str(super()._print_Mul(tree))

    def _print_Where(self, tree: Tree) -> str:
        if tree.args[1:] == (1, 0):
            return f"({self._print(tree.args[0])})"
        return self._call("where", *tree.args)

    def _print_Table(self, tree: Tree) -> str:
        index, *entries = tree.args
        return self._call("table", entries, index)

    def _print_Checked(self, tree: Tree) -> str:
        return str(self.parenthesize(tree.args[0], 49))

    def _print_Rest(self, tree: Tree) -> str:
        return f"({self._print(1 - tree.args[0])})"

    def _print_Mean(self, tree: Tree) -> str:
        return self._call("mean", *tree.args)

    def _print_Flow(self, tree: Tree) -> str:
        return f"flow({', '.join(map(repr, tree.names))})"

    def _print_Mod(self, tree: Tree) -> str:
        return "({} % {})".format(*(self.parenthesize(part, 50) for part in tree.args))

    def _print_Function(self, tree: Tree) -> str:
        name = "ceil" if isinstance(tree, sympy.ceiling) else type(tree).__name__.lower()
        return self._call(name, *tree.args)

    def _print_AppliedUndef(self, tree: Tree) -> str:
        return self._call(type(tree).__name__, *tree.args)

    _print_Min = _print_Max = _print_Function


def spell(tree: Tree) -> str:
    """The text of an expression, for messages and reprs."""
    return str(_Printer().doprint(tree))
