"""Checks on the orders and the trend of a specification."""

from numbers import Integral
from typing import Any

Order = int | tuple[int, ...]

MAX_COEFFICIENTS = 40
MAX_STATE = 2_000
TRENDS = ("n", "c", "t", "ct")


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
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def lag_order(name: str, value: Any) -> Order:
    """An order, or the sorted lags where some are left out."""
    if not isinstance(value, tuple | list | range):
        return whole_number(f"The order {name}", value, most=MAX_COEFFICIENTS)
    whole_number(f"The number of lags in {name}", len(value), most=MAX_COEFFICIENTS)
    lags = tuple(sorted(whole_number(f"A lag in {name}", lag, 1, MAX_STATE) for lag in value))
    if len(set(lags)) < len(lags):
        raise ValueError(f"The lags in {name} repeat: {value}.")
    return len(lags) if lags == lags_of(len(lags)) else lags


def lags_of(order: Order) -> tuple[int, ...]:
    """The lags that an order stands for."""
    return tuple(range(1, order + 1)) if isinstance(order, int) else order


def polynomial_text(field: str, order: Order, sign: str, period: int = 1) -> str:
    """Such as (1 - sar1 B^12); empty for order 0."""
    terms = [f" {sign} {field}{lag} {lag_text(lag * period)}" for lag in lags_of(order)]
    return f"(1{''.join(terms)})" if terms else ""


def lag_text(lag: int) -> str:
    return "B" if lag == 1 else f"B^{lag}"


def order_text(*orders: Order) -> str:
    """Such as (0,1,[1,3,9])."""
    return str(tuple(o if isinstance(o, int) else list(o) for o in orders)).replace(" ", "")
