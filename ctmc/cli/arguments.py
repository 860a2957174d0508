"""Reads the values of flags. They are numbers or names, and are never evaluated."""

import re
from fractions import Fraction

from ctmc.errors import InputError

_DECIMAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
_LONGEST_NUMBER = 100
_UNITS = {"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12}


def number(text: str, flag: str) -> float:
    """A whole number, a decimal, a fraction such as 1/3, true or false."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if len(text) <= _LONGEST_NUMBER and re.fullmatch(f"{_DECIMAL}(/{_DECIMAL})?", text, re.ASCII):
        if text.lstrip("+-").isdigit():
            return int(text)
        above, _, below = text.partition("/")
        divisor = Fraction(below or 1)
        if divisor and abs(Fraction(above) / divisor) < 1e308:
            return float(Fraction(above) / divisor)
    raise InputError(
        f"{flag}: {text[:_LONGEST_NUMBER]!r} is not a finite number. Write it as 3, 2.5e-6 or 1/3."
    )


def assignments(texts: list[str] | None, flag: str) -> dict[str, float]:
    """The NAME=VALUE pairs of a flag that may be repeated."""
    values = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} takes NAME=VALUE, as in {flag} n=10; {text!r} is not that.")
        if name in values:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        values[name] = number(value, f"{flag} {name}")
    return values


def size_in_bytes(text: str, flag: str) -> float:
    """A size such as 500MB or 8GB."""
    digits = text.strip().rstrip("bBkKmMgGtT")
    unit = text.strip()[len(digits) :].lower()
    if unit not in _UNITS:
        raise InputError(f"{flag}: {text!r} is not a size. Write it as 500MB or 8GB.")
    return number(digits, flag) * _UNITS[unit]
