"""Prints results, for people or as JSON. Names go out as plain text, never as markup."""

import json
import math
import sys
from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

# Wide enough that nothing wraps when the output goes to a file or a pipe.
_UNWRAPPED = 10_000


def print_rows(rows: Iterable[tuple[str, str]], title: str | None = None) -> None:
    """Two aligned columns, of labels and of texts."""
    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED)
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(Text(f"  {label}" if title else label), Text(text))
    if title:
        console.print(Text(title, style="bold"))
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        print(line.rstrip())


def print_json(value: object) -> None:
    """Strict JSON, in which a number that is not finite is null and a formula is text."""
    print(json.dumps(_finite(value), indent=2, allow_nan=False, default=str))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
