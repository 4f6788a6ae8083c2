"""The lags of a polynomial: how a specification states them, and how they are written."""

from typing import Any

from jaxts.arguments import whole_number

Order = int | tuple[int, ...]

MAX_COEFFICIENTS = 40
MAX_STATE = 2_000
TRENDS = ("n", "c", "t", "ct")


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
