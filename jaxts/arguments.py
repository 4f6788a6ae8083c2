"""Checks on the arguments of public functions, whose errors say what was meant."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from numbers import Integral
from statistics import NormalDist
from typing import Any, ParamSpec, TypeVar, get_args

import jax
import numpy as np

from jaxts.precision import is_key, is_traced

P = ParamSpec("P")
T = TypeVar("T")

# What R, statsmodels and their kin call the same things.
_SYNONYMS = {
    "h": "steps",
    "horizon": "steps",
    "n_ahead": "steps",
    "n_periods": "steps",
    "m": "period",
    "season_length": "period",
    "start_params": "init",
    "cov_type": "cov",
    "regression": "trend",
    "lag_max": "lags",
    "fitdf": "ddof",
    "model_df": "ddof",
    "intercept": "mean",
    "const": "mean",
}


def _is_raw_key(value: object) -> bool:
    return isinstance(value, jax.Array) and value.dtype == np.uint32 and value.shape == (2,)


# By their members, since their classes lie above this module.
_RECOGNISED: dict[str, Callable[[object], bool]] = {
    "model": lambda x: hasattr(type(x), "shock_log_density"),
    "params": lambda x: isinstance(x, tuple) and hasattr(x, "replace"),
    "state": lambda x: type(x).__name__ == "State" and hasattr(x, "_memory"),
    "key": lambda x: is_key(x) or _is_raw_key(x),
}


def suggestion(name: object, names: Iterable[object]) -> str:
    """A sentence that offers the closest name, if one is close."""
    text = str(name)
    by_text = {str(other): other for other in names}
    if _SYNONYMS.get(text) in by_text:
        return f" Did you mean {_SYNONYMS[text]!r}?"
    close = get_close_matches(text.casefold(), {other.casefold() for other in by_text}, n=1)
    # Some names differ only in case, as max_p and max_P do.
    alike = [other for other in by_text if other.casefold() in close]
    best = get_close_matches(text, alike, n=1, cutoff=0)
    return f" Did you mean {by_text[best[0]]!r}?" if best else ""


def no_such(kind: str, name: object, names: Iterable[str]) -> str:
    """The message for a name that is not among these."""
    names = list(names)
    return f"There is no {kind} {name!r}, only {', '.join(names)}.{suggestion(name, names)}"


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function refuse an unknown keyword, and offer the nearest that it takes.

    It also refuses swapped arguments. If its `**options` unpack a TypedDict, `help` describes them.
    """
    parameters = inspect.signature(function).parameters.values()
    unpacked = [get_args(x.annotation)[0] for x in parameters if x.kind is x.VAR_KEYWORD]
    known = {x.name for x in parameters if x.kind is not x.VAR_KEYWORD and x.name != "self"}
    known.update(*(options.__annotations__ for options in unpacked))

    positional = [x.name for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD]

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        check_keywords(function, keywords, known)
        _check_order(function, dict(zip(positional, arguments, strict=False)))
        return function(*arguments, **keywords)

    for options in unpacked:
        described = (inspect.getdoc(options) or "").partition("Attributes:")[2]
        checked.__doc__ = f"{inspect.getdoc(checked)}\n\n{options.__name__}:{described}"
    return checked


def on_host(instead: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a method refuse traced arguments, and say what to call `instead`."""

    def decorate(method: Callable[P, T]) -> Callable[P, T]:
        @wraps(method)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
            if is_traced((arguments, keywords)):
                raise TypeError(
                    f"{method.__qualname__} cannot take the traced values of jit, vmap or grad. "
                    f"Use {instead}."
                )
            return method(*arguments, **keywords)

        return checked

    return decorate


def check_keywords(function: Callable[..., object], names: Iterable[str], known: set[str]) -> None:
    """Raise at the first name that is not known."""
    for name in names:
        if name not in known:
            raise TypeError(_unexpected(function, name, known))


def _check_order(function: Callable[..., object], given: dict[str, object]) -> None:
    """Raise if an argument that can be recognised stands in the place of another."""
    swaps = [
        (name, other)
        for name, is_one in _RECOGNISED.items()
        if name in given and not is_one(given[name])
        for other in given
        if is_one(given[other])
    ]
    if "params" in given and len(given) > 3 and isinstance(given.get("y"), Integral):
        # A seed, or a forecast's steps, which may stand in the place of exog.
        swaps.append(("y", "key" if "key" in given else "steps"))
    if swaps:
        name, other = swaps[0]
        raise TypeError(
            f"{_name(function)}() has its arguments {name} and {other} swapped. "
            f"The order is ({', '.join(x for x in given if x != 'self')})."
        )
    if "params" not in given and _RECOGNISED["params"](given.get("y")):
        raise TypeError(f"{_name(function)}() got params in the place of y, and takes none there.")


def _unexpected(function: Callable[..., object], name: str, known: set[str]) -> str:
    hint = suggestion(name, known)
    if name.lower().startswith(("exo", "x")) and (home := known & {"exog", "x"}):
        hint += f" Regressors go in {min(home)}=."
    if name == "alpha" and "level" in known:
        hint = " Did you mean 'level'? It is 1 - alpha."
    return f"{_name(function)}() got an unexpected keyword argument {name!r}.{hint}"


def _name(function: Callable[..., object]) -> str:
    return function.__qualname__.removesuffix(".__init__")


def true_or_false(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, past the limit of {most:,}.")
    return int(value)


def one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise unless `value` is among the choices."""
    if not isinstance(value, str | None) or value not in choices:
        listing = ", ".join(map(repr, choices))
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise ValueError(f"{name} must be one of {listing}, not {value!r}.{hint}")


def normal_quantile(probability: Any) -> Any:
    """The standard normal's, for a number or a traced one."""
    if isinstance(probability, jax.Array):
        return jax.scipy.special.ndtri(probability)
    return NormalDist().inv_cdf(probability)


def normal_multiple(level: Any) -> Any:
    """How many standard errors a central interval of this coverage reaches.

    A traced number cannot be checked, so it gives NaN if it is out of range.
    """
    if isinstance(level, jax.Array) and not level.ndim:
        if is_traced(level):
            return normal_quantile((1 + in_unit_interval(level)) / 2)
        level = float(level)
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
    return normal_quantile((1 + float(level)) / 2)


def in_unit_interval(level: jax.Array) -> jax.Array:
    return jax.numpy.where((level > 0) & (level < 1), level, np.nan)


def optional_number(
    name: str, value: object, least: int = 0, most: int | None = None
) -> int | None:
    """As `whole_number`, but None passes."""
    return None if value is None else whole_number(name, value, least, most)
