"""The `ctmc` command."""

import sys
from dataclasses import asdict
from importlib.metadata import version
from typing import Annotated, Any, NoReturn

import typer

import ctmc
from ctmc.analysis.proofs import SECONDS
from ctmc.analysis.report import report_rows
from ctmc.analysis.solve import METHODS
from ctmc.analysis.verdict import stability_rows
from ctmc.cli.arguments import assignments, number, size_in_bytes
from ctmc.cli.output import print_json, print_rows
from ctmc.cli.sources import catalogue_module, catalogue_names, load_model
from ctmc.language.model import definition_of
from ctmc.language.printing import spell
from ctmc.symbolic.proof import proof_rows

_NO_ANSWER, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A catalogue name, or a .py file that defines `model`."),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        "--parameter", "-p", metavar="NAME=VALUE", help="Set a parameter; may be repeated."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ctmc {version('sparse-ctmc')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve continuous-time Markov models."""


@app.command()
def models(as_json: AsJson = False) -> None:
    """List the catalogue, with each model's parameters."""
    entries: dict[str, Any] = {}
    for name in catalogue_names():
        module = catalogue_module(name)
        definition = definition_of(module.model())
        entries[name] = {
            "summary": (module.__doc__ or "").partition("\n")[0],
            "parameters": {symbol.name: value for symbol, value in definition.values.items()},
            "measures": list(definition.measures),
        }
    if as_json:
        print_json(entries)
        return
    rows = []
    for name, entry in entries.items():
        values = " ".join(f"{key}={value:g}" for key, value in entry["parameters"].items())
        rows += [(name, entry["summary"]), ("", values)]
    print_rows(rows)


@app.command()
def solve(
    source: Source,
    parameters: Parameters = None,
    method: Annotated[str, typer.Option(help=f"One of: {', '.join(METHODS)}.")] = "auto",
    tol: Annotated[float, typer.Option(help="The error allowed in the measures.")] = 1e-10,
    truncate: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE=LEVEL", help="Fix a variable's cut; may be repeated."),
    ] = None,
    max_states: Annotated[
        str | None, typer.Option(metavar="COUNT", help="The limit on states, such as 2e8.")
    ] = None,
    max_memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="The limit on memory, such as 8GB.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the long-run distribution, and print the measures."""
    cuts: Any = assignments(truncate, "--truncate")
    states = None if max_states is None else number(max_states, "--max-states")
    memory = None if max_memory is None else size_in_bytes(max_memory, "--max-memory")
    model = load_model(source, assignments(parameters, "--parameter"))
    solution = ctmc.solve(model, method, tol, cuts, max_states=states, max_memory=memory)
    if as_json:
        print_json({"measures": solution.measures, "report": asdict(solution.report)})
        return
    # A model with no measures still has something to show.
    values = solution.measures or {f"mean({v})": solution.mean(v) for v in solution.chain.states}
    print_rows(((name, f"{value:.10g}") for name, value in values.items()), title=model.name)
    print_rows(report_rows(solution.report), title="report")


@app.command()
def stability(source: Source, parameters: Parameters = None, as_json: AsJson = False) -> None:
    """Decide whether the model settles, and print the condition."""
    model = load_model(source, assignments(parameters, "--parameter"))
    verdict = ctmc.stability(model)
    if as_json:
        condition = None if verdict.condition is None else spell(verdict.condition)
        print_json(vars(verdict) | {"condition": condition})
    else:
        print_rows(stability_rows(verdict), title=model.name)
    if verdict.stable is None:
        raise typer.Exit(_NO_ANSWER)


@app.command()
def product_form(
    source: Source,
    parameters: Parameters = None,
    seconds: Annotated[float, typer.Option(help="The time allowed for the algebra.")] = SECONDS,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX.")] = False,
    as_json: AsJson = False,
) -> None:
    """Find and prove a product form, or refute one."""
    if latex and as_json:
        raise ctmc.InputError("--latex and --json do not go together. Keep one.")
    model = load_model(source, assignments(parameters, "--parameter"))
    proof = ctmc.product_form(model, seconds=seconds)
    if as_json:
        print_json(asdict(proof))
    elif latex:
        print(proof.latex())
    else:
        print_rows(((label, str(value)) for label, value in proof_rows(proof)), title=model.name)
    if proof.verdict == "unknown":
        raise typer.Exit(_NO_ANSWER)


def main() -> None:
    """Exit 0 with an answer, 1 with none, 2 on bad input, and 130 on Ctrl-C."""
    try:
        app(prog_name="ctmc")
    except (ctmc.ModelError, ctmc.InputError) as error:
        _fail(str(error), _BAD_INPUT)
    except ctmc.Error as error:
        _fail(str(error), _NO_ANSWER)
    except MemoryError:
        _fail("Out of memory. Shrink the model, or use a larger machine.", _NO_ANSWER)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    print(f"ctmc: {message}", file=sys.stderr)
    sys.exit(status)
