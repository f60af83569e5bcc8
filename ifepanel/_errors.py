"""Refusals that name the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class UnknownOptionError(TypeError, ValueError):
    """A keyword that does not exist: a TypeError to Python, a ValueError like other refusals."""


def suggestion(given: object, known: Iterable[object]) -> str:
    names = [str(name) for name in known]
    by_case = {name.lower(): name for name in names}
    close = get_close_matches(str(given).lower(), by_case, n=1)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Choose from {some(names, 12)}."


def some(items: Iterable[object], most: int = 5) -> str:
    """List a few items for a message."""
    shown = [repr(item) if type(item) is str else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def reject_unknown(options: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in options:
        if name not in known:
            raise UnknownOptionError(f"Unknown option {name!r}. {suggestion(name, known)}")


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name}={value!r} is not valid. {suggestion(value, choices)}")


def check_number(
    name: str,
    value: Any,
    lowest: float,
    *,
    integer: bool = False,
    strict: bool = False,
    also: tuple[object, ...] = (),
) -> None:
    """Require a finite number from `lowest` on (above it, if `strict`), or one of `also`."""
    if (value is None or isinstance(value, str)) and value in also:
        return
    numeric = isinstance(value, Integral if integer else Real) and not isinstance(value, bool)
    if not (numeric and lowest <= value < float("inf") and not (strict and value == lowest)):
        kind = f"{'an integer' if integer else 'a number'} {'above' if strict else 'of at least'}"
        others = "".join(f" or {other!r}" for other in also)
        raise ValueError(f"{name} must be {kind} {lowest}{others}, not {value!r}.")
