"""Continuous-time Markov models: declare the variables and rules once, then ask questions."""

from ctmc.analysis.report import Report
from ctmc.analysis.solution import Solution
from ctmc.analysis.solve import solve
from ctmc.errors import ConvergenceError, Error, InputError, LimitError, ModelError, UnstableError
from ctmc.generators.chain import Chain, build
from ctmc.language.expression import Expression
from ctmc.language.functions import (
    ceil,
    exp,
    factorial,
    floor,
    flow,
    log,
    max,
    mean,
    min,
    probability,
    sqrt,
    table,
    where,
)
from ctmc.language.model import Model
from ctmc.solvers.direct import Direct
from ctmc.solvers.gmres import GMRES
from ctmc.solvers.gth import GTH

__all__ = [
    "GMRES",
    "GTH",
    "Chain",
    "ConvergenceError",
    "Direct",
    "Error",
    "Expression",
    "InputError",
    "LimitError",
    "Model",
    "ModelError",
    "Report",
    "Solution",
    "UnstableError",
    "build",
    "ceil",
    "exp",
    "factorial",
    "floor",
    "flow",
    "log",
    "max",
    "mean",
    "min",
    "probability",
    "solve",
    "sqrt",
    "table",
    "where",
]
