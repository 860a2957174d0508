"""How a solution was obtained, and how far off it may be."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """How a solution was obtained, and how far off it may be.

    `error` estimates, truncation included, the greatest of: the 1-norm error of the distribution;
    and the error of each measure, divided by its value where that is above 1. `residual` is the
    1-norm of pi Q as a share of the total flow, so it does not depend on the time unit.
    """

    method: str
    reason: str
    states: int
    residual: float
    error: float
    truncation: dict[str, int]
    seconds: float
    iterations: int
    closed_classes: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return aligned(report_rows(self))


def report_rows(report: Report) -> list[tuple[str, str]]:
    """Labels and texts, for people."""
    iterations = f", {report.iterations:,} iterations" if report.iterations else ""
    cuts = ", ".join(f"{name} <= {level:,}" for name, level in report.truncation.items())
    return [
        ("method", f"{report.method}{iterations} ({report.reason})"),
        ("states", f"{report.states:,}"),
        *([("truncation", cuts)] if cuts else []),
        ("error", f"{report.error:.1e} (estimated)"),
        ("residual", f"{report.residual:.1e}"),
        ("seconds", f"{report.seconds:.3g}"),
        *(("note", note) for note in report.notes),
    ]


def aligned(rows: Iterable[tuple[str, str]], indent: str = "") -> str:
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{indent}{label:<{width}}  {text}" for label, text in rows)
