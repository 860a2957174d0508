"""Large finite chains: ctmc beside Storm, from the model's text to one long-run measure.

    python -m benchmarks.storm FOLDER

FOLDER holds kanban.sm and tandem.sm of the PRISM benchmark suite. Storm reads those, and ctmc
declares its catalogue's models. Storm's time is that of its fastest setting that agrees.
"""

import argparse
import importlib
import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.timing import Run, measure

TARGET_RATIO = 3
# Storm's fast settings stop at about this accuracy.
AGREEMENT = 1e-6
SETTINGS = ("default", "gmres", "gauss-seidel")


@dataclass(frozen=True)
class Case:
    model: str
    parameter: str
    size: int
    measure: str

    def __str__(self) -> str:
        return f"{self.model} {self.parameter}={self.size}"


CASES = (
    Case("kanban", "t", 4, "throughput"),
    Case("kanban", "t", 5, "throughput"),
    Case("tandem", "c", 511, "customers"),
)


def with_ctmc(case: Case) -> Callable[[], float]:
    import ctmc

    # Loads the kernels from their cache. The timed model is still compiled on the clock.
    warm_up = ctmc.Model()
    n = warm_up.variable("n", high=1)
    warm_up.rule("flip", rate=1, to={n: 1 - n})
    for method in ("auto", "gmres"):
        ctmc.solve(warm_up, method)
    module = importlib.import_module(f"ctmc.models.{case.model}")
    return lambda: ctmc.solve(module.model(**{case.parameter: case.size})).measures[case.measure]


def with_storm(case: Case, folder: Path, setting: str) -> Callable[[], float]:
    import stormpy

    # Storm logs to standard output, where the table goes.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    environment, kinds = stormpy.Environment(), stormpy.environments
    solver = environment.solver()
    if setting == "gmres":
        solver.set_linear_equation_solver_type(kinds.EquationSolverType.GMMXX)
    if setting == "gauss-seidel":
        solver.set_linear_equation_solver_type(kinds.EquationSolverType.NATIVE)
        solver.native().method = kinds.NativeLinearEquationSolverMethod.GAUSS_SEIDEL

    def job() -> float:
        program = stormpy.parse_prism_program(folder / f"{case.model}.sm", prism_compatibility=True)
        program, _ = stormpy.instantiate_constants(program, {case.parameter: case.size})
        query = stormpy.parse_property(f'R{{"{case.measure}"}}=? [S]', program)
        chain = stormpy.build_model(program, query)
        result = stormpy.model_checking(
            chain, query, only_initial_states=True, environment=environment
        )
        return float(result.get_value(chain.initial_states[0]))

    return job


def best_of_storm(case: Case, folder: Path, value: float) -> tuple[str, Run] | None:
    best = None
    for setting in SETTINGS:
        run = measure(partial(with_storm, case, folder, setting), best[1].seconds if best else 600)
        if run and math.isclose(run.value, value, rel_tol=AGREEMENT):
            best = setting, run
    return best


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for case in CASES:
        if not (folder / f"{case.model}.sm").is_file():
            parser.error(f"{folder} does not hold {case.model}.sm of the PRISM benchmark suite")

    print("| model | measure | ctmc s | Storm s | times faster | ctmc MB | Storm MB | setting |")
    print("| --- " * 8 + "|")
    met = True
    for case in CASES:
        ours = measure(partial(with_ctmc, case))
        best = best_of_storm(case, folder, ours.value) if ours else None
        if ours is None or best is None:
            print(f"{case}: ctmc failed, or no setting of Storm agreed with it", file=sys.stderr)
            return 1
        setting, theirs = best
        ratio = theirs.seconds / ours.seconds
        met &= ratio >= TARGET_RATIO
        print(
            f"| {case} | {ours.value:.12g} | {ours.seconds:.1f} | {theirs.seconds:.1f} | "
            f"{ratio:.1f} | {ours.megabytes:,.0f} | {theirs.megabytes:,.0f} | {setting} |",
            flush=True,
        )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
