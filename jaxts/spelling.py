"""Answering a misspelt keyword, column or parameter with the name that was meant."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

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


def suggestion(name: Any, names: Iterable[Any]) -> str:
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


def no_such(kind: str, name: Any, names: Iterable[str]) -> str:
    """The message for a name that is not among these."""
    names = list(names)
    return f"There is no {kind} {name!r}, only {', '.join(names)}.{suggestion(name, names)}"


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function refuse an unknown keyword, and offer the nearest that it takes."""
    known = _keywords(function)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name not in known:
                raise TypeError(_unexpected(function, name, known))
        return function(*arguments, **keywords)

    return checked


def _keywords(function: Callable[..., Any]) -> set[str]:
    """Its parameters' names, and those of the TypedDict that its `**options` unpack."""
    names: set[str] = set()
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = get_args(parameter.annotation)
            names.update(options.__annotations__)
        elif name != "self":
            names.add(name)
    return names


def _unexpected(function: Callable[..., Any], name: str, known: set[str]) -> str:
    hint = suggestion(name, known)
    if name.lower().startswith(("exo", "x")) and (home := known & {"exog", "x"}):
        hint += f" Regressors go in {min(home)}=."
    if name == "alpha" and "level" in known:
        hint = " Did you mean 'level'? It is 1 - alpha."
    caller = function.__qualname__.removesuffix(".__init__")
    return f"{caller}() got an unexpected keyword argument {name!r}.{hint}"
