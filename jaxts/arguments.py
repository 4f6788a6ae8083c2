"""Checks on the plain arguments of public functions."""

from numbers import Integral
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxts.spelling import suggestion


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, past the limit of {most:,}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise unless `value` is among the choices."""
    if not isinstance(value, str | None) or value not in choices:
        listing = ", ".join(map(repr, choices))
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise ValueError(f"{name} must be one of {listing}, not {value!r}.{hint}")


def normal_multiple(level: float) -> float:
    """How many standard errors a central interval of this coverage reaches."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def optional_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int | None:
    """As `whole_number`, but None passes."""
    return None if value is None else whole_number(name, value, least, most)
