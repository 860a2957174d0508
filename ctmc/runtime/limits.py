"""How large a computation may grow before it is refused."""

import contextlib
import math
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path

import psutil

from ctmc.errors import InputError, LimitError

_FINITE_STATES = 100_000_000
_GROWING_STATES = 20_000_000
_UNCUT_STATES = 5_000_000
_SHARE_OF_MEMORY = 0.9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _machine_memory() -> int:
    sizes = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def format_bytes(size: float) -> str:
    """A size in the unit that suits it."""
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"


@dataclass(frozen=True)
class Limits:
    """The user's limits on states and on bytes; None asks for the default."""

    max_states: float | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and 1 <= float(value) < math.inf):
                raise InputError(f"{name} must be a finite number of at least 1, not {value!r}.")

    def states(self, *, uncut: bool = False, growing: bool = False) -> int:
        """The limit on states. Its default is lower where the chain may well be infinite."""
        if self.max_states is not None:
            return int(self.max_states)
        return _UNCUT_STATES if uncut else _GROWING_STATES if growing else _FINITE_STATES

    @property
    def memory(self) -> float:
        """The limit on bytes."""
        return self.max_memory or _SHARE_OF_MEMORY * _machine_memory()

    def require_memory(self, size: float, purpose: str, alternative: str) -> None:
        """Refuse work that needs `size` bytes, if that is too many."""
        if size > self.memory:
            raise LimitError(
                f"{purpose} needs {format_bytes(size)}, and the limit is "
                f"{format_bytes(self.memory)}. Raise max_memory, or {alternative}."
            )
