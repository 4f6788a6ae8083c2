"""Statistics of a panel's series, with the reason for each that has none."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.arguments import whole_number
from jaxts.backend import uses_numpy
from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.status import status_labels
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.results.failures import warn_of
from jaxts.results.hypothesis_tests import TestResult, TestsByLag
from jaxts.stats import moments, residual_tests
from jaxts.stats.guard import Fault, Guarded, Needs, guarded
from jaxts.stats.lag_bounds import Lags, coarse_bound, fine_bound
from jaxts.stats.portmanteau import USUAL_LAGS, Reach, portmanteau_test

# No series is this long, and it leaves room for sums in int32.
_FURTHEST = 2**30
# With this many columns, rows and numbers, NumPy is the quicker, and takes the rows in blocks.
_WIDE, _TALL, _LARGE = 16, 20_000, 2**22
# Sums of lagged products hold this many arrays, however many the lags are.
_COLUMNS_OF_SUMS = 6
# The share of a series' values that gaps may cost a statistic without a warning.
_MOST_LOST = 0.2
_ON_LOST_ROWS = (
    "Only rows with all their terms are used. Use fewer lags, fill the gaps, "
    "or drop them if they are holidays."
)


class Statistic(NamedTuple):
    """A core function `(y, *arguments, **options)`, and what it needs.

    Attributes:
        title: What messages call it, with its lags if it has any.
        takes: Which it takes, in this order, of "exog", "pair" (a second series, which
            rides as the only regressor), "extra" and "gaps".
        undefined: Why it can have no value even though the series meets its needs.
        columns: How many arrays as long as the series it holds, apart from those for `varying`.
        loops: Whether it takes a step for each time.
        portable: Whether it runs on NumPy too, as a user's JAX function does not.
        eager_from: The length from which NumPy has a quicker way than any kernel.
        blank: What the user gets for a series that has no value.
        varying: The options that count lags, of which one at most may hold numbers. The
            function gets that as `Lags`, and a panel's kernel as data.
        bound: Rounds those lags up to the size of a kernel. With None no shape depends on
            them, and the function gets the plain number.
        columns_a_lag: How many `columns` it holds for each of those lags.
        width: The length of the results' last axis, if that runs over those lags.
    """

    function: Callable[..., Any]
    title: str
    needs: Needs
    options: dict[str, Any] | None = None
    takes: tuple[str, ...] = ()
    timewise: tuple[str, ...] | bool = ()
    undefined: str | Callable[[Any], str] = "the regression is singular or fits exactly"
    columns: int = 0
    loops: bool = False
    portable: bool = True
    eager_from: float = np.inf
    blank: str = "NaN"
    varying: tuple[str, ...] = ("lags", "max_lags", "horizon")
    bound: Callable[[int], int] | None = coarse_bound
    columns_a_lag: int = 0
    width: int | None = None

    def kernel(self) -> Kernel:
        """The kernel for exactly these options."""
        options = dict(self.options or {})
        if self.bound and (name := self._varying_option()):
            options[name] = Lags(options[name], int(np.max(options[name])))
        return self._kernel(_call, self.needs, options)

    def on_panel(self, panel: Panel, extra: np.ndarray | None = None, quiet: bool = False) -> Any:
        """The values for each series, without that axis for one alone. Faults are reported."""
        longest = int(panel.counts.max())
        if 0 < longest < self.needs.least and not quiet:
            raise ValueError(self.too_short(longest))
        if name := self._varying_option():
            kernel, extras, columns = self._with_lags_as_data(name, len(panel), extra)
        else:
            kernel, extras, columns = self.kernel(), extra, self.columns
        if (held := columns + len(panel.regressors)) >= _WIDE:
            kernel = replace(kernel, eager_from=min(kernel.eager_from, max(_TALL, _LARGE // held)))
        result = map_series(kernel, panel, extras, footprint=max(kernel.least, columns) * longest)
        if self.width is not None:
            value = jax.tree.map(lambda x: np.array(x[..., : self.width]), result.value)
            result = result._replace(value=value)
        if panel.single:
            result = jax.tree.map_with_path(
                lambda path, x: x if kernel.runs_along_time(path) else x[0], result
            )
        if not quiet:
            self.report(result, panel.counts, panel.faults)
        return result.value

    def report(self, result: Guarded, counts: np.ndarray, unread: np.ndarray | int = 0) -> None:
        """Raise for a series alone that has no value. Warn once of the others, and of lost rows."""
        faults, lost = np.asarray(result.fault), np.asarray(result.lost)
        thinned = (faults == Fault.NONE) & (lost > _MOST_LOST * counts)
        if not faults.ndim:
            count = int(counts.sum())
            if faults:
                raise ValueError(self._message(Fault(int(faults)), count, result.value))
            if thinned:
                warn(
                    f"Gaps cost {self.title} {lost:,} rows, of a series with {count:,} values. "
                    + _ON_LOST_ROWS
                )
            return
        labels = np.array([fault.name.lower().replace("_", " ") for fault in Fault], object)
        reasons = np.where(unread, status_labels(unread), labels[faults])
        reasons, outcome = reasons[faults > 0], f"have {self.blank} for {self.title}"
        if not thinned.any():
            warn_of(reasons, faults.size, outcome)
            return
        outcome = f"{outcome}, or lose rows" if reasons.size else f"lose rows in {self.title}"
        losses = ["with over a fifth of the rows lost to gaps"] * int(thinned.sum())
        warn_of([*reasons, *losses], faults.size, outcome, _ON_LOST_ROWS)

    def too_short(self, count: int) -> str:
        return self._message(Fault.TOO_SHORT, count, None)

    def _varying_option(self) -> str | None:
        options = self.options or {}
        return next((x for x in self.varying if type(options.get(x)) in (int, tuple)), None)

    def _kernel(
        self, call: Callable[..., Guarded], needs: Needs, options: dict[str, Any]
    ) -> Kernel:
        static = {"core": self.function, "needs": needs, "takes": self.takes}
        return Kernel(
            call,
            tuple((static | options).items()),
            ("value",) if self.timewise is True else self.timewise,
            "gaps" in self.takes,
            needs.least,
            portable=self.portable,
            loops=self.loops,
            eager_from=self.eager_from,
        )

    def _with_lags_as_data(self, name: str, count: int, extra: Any) -> tuple[Kernel, Any, int]:
        """The kernel, its extras and its columns. Only the extras know more than the bound."""
        options = dict(self.options or {})
        lags = np.clip(np.array(options.pop(name), float), -_FURTHEST, _FURTHEST).astype(np.int32)
        most = self.bound(int(lags.max())) if self.bound else None
        if lags.ndim:
            lags = np.pad(lags, (0, coarse_bound(lags.size) - lags.size), "edge")
        options |= {"name": name, "most": most}
        kernel = self._kernel(_call_with_lags, self.needs._replace(least=0), options)
        least = np.int32(min(self.needs.least, _FURTHEST))
        rows = [np.broadcast_to(x, (count, *x.shape)) for x in (lags, least)]
        columns = max(self.columns_a_lag * (most or 0), _COLUMNS_OF_SUMS if most else 1)
        return kernel, (extra, *rows), self.columns + columns

    def _message(self, fault: Fault, count: int, value: Any) -> str:
        if fault == Fault.UNDEFINED:
            cause = self.undefined if isinstance(self.undefined, str) else self.undefined(value)
        else:
            cause = {
                Fault.NOT_POSITIVE: "the series holds a value that is not positive",
                Fault.CONSTANT: "the series is constant",
                Fault.GAPS: "the series has gaps (NaN inside it). Fill them, as fit.smooth() does",
                Fault.TOO_SHORT: f"it needs {self.needs.least} points or more, not {count}",
                Fault.INFINITE: "the series holds an infinite value",
                Fault.EMPTY: "the series is empty or all NaN",
                Fault.OUT_OF_RANGE: "a variance is beyond the range of floats. Rescale the data",
            }[fault]
        return f"Cannot compute {self.title}: {cause}."


def _call(
    y: Any,
    exog: Any,
    extra: Any,
    *,
    core: Callable[..., Any],
    needs: Needs,
    takes: tuple[str, ...],
    **options: Any,
) -> Guarded:
    offered = {"exog": exog, "pair": exog[:, 0] if "pair" in takes else None, "extra": extra}
    arguments = [value for name, value in offered.items() if name in takes]
    return guarded(lambda y: core(y, *arguments, **options), y, needs)


def _call_with_lags(
    y: Any,
    exog: Any,
    extras: tuple[Any, Any, Any],
    *,
    name: str,
    most: int | None,
    needs: Needs,
    **options: Any,
) -> Guarded:
    extra, lags, least = extras
    if uses_numpy():
        # With nothing to compile, a looser bound would only add work.
        lags, most = lags.tolist(), most and int(lags.max())
    options[name] = lags if most is None else Lags(lags, most)
    return _call(y, exog, extra, needs=needs._replace(least=least), **options)


def portmanteau(lags: int | tuple[int, ...] | Reach, ljung: bool) -> Statistic:
    """The Ljung-Box or the Box-Pierce test. Its extra is the number of fitted coefficients."""
    title = f"{'Ljung-Box' if ljung else 'Box-Pierce'} test"
    return Statistic(
        portmanteau_test,
        f"{title} with {lags} lags" if isinstance(lags, int) else title,
        Needs(3 if isinstance(lags, Reach) else int(np.max(lags)) + 1, gaps=True),
        {"lags": lags, "ljung": ljung},
        takes=("extra", "gaps"),
        undefined="no two values lie one of those lags apart",
        width=len(lags) if type(lags) is tuple else None,
    )


def portmanteau_lags(lags: Any, fitted: Any, period: int = 1) -> int | tuple[int, ...] | Reach:
    """A user's lags, checked: one number, several, or None for the rule."""
    if lags is None:
        usual = 2 * period if period > 1 else USUAL_LAGS
        return Reach(usual, max(usual, int(np.max(fitted)) + 3))
    if not np.ndim(lags):
        return whole_number("lags", lags, 1)
    if not len(lags):
        raise ValueError("lags is empty, but needs a number or more.")
    return tuple(whole_number("Each of lags", lag, 1) for lag in lags)


def portmanteau_result(
    test: Any, panel: Panel | None, lags: int | tuple[int, ...] | Reach, ljung: bool
) -> TestResult:
    kind = TestResult if isinstance(lags, int | Reach) else TestsByLag
    return kind.of(test, panel, portmanteau(lags, ljung).title, f"no autocorrelation {up_to(lags)}")


def up_to(lags: Any) -> str:
    """The end of a null hypothesis about lags, which may not be one number."""
    return f"up to lag {lags}" if isinstance(lags, int) else "up to those lags"


def arch(lags: int | None) -> Statistic:
    """Engle's test."""
    return Statistic(
        residual_tests.arch_test,
        "ARCH LM test" if lags is None else f"ARCH LM test with {lags} lags",
        Needs(2 * (lags or 1) + 2, gaps=True),
        {"lags": lags},
        takes=("gaps",),
        undefined="the squares are constant, or their lags are collinear",
        columns=0 if lags else 4 * USUAL_LAGS,
        bound=fine_bound,
        columns_a_lag=4,
    )


MOMENTS = Statistic(moments.describe, "the moments", Needs(2, gaps=True))
JARQUE_BERA = Statistic(moments.jarque_bera, "Jarque-Bera test", Needs(3, gaps=True))
# Its extra is the number of fitted ARMA coefficients. With any, there is no p-value.
DURBIN_WATSON = Statistic(
    residual_tests.durbin_watson,
    "Durbin-Watson test",
    Needs(2, gaps=True),
    takes=("extra",),
    undefined="no two values are adjacent",
)
