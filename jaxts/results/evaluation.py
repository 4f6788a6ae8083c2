"""Statistics of a panel's series, with the reason for each that has none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.arguments import whole_number
from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.status import status_labels
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.results.failures import warn_of
from jaxts.results.hypothesis_tests import TestResult, TestsByLag
from jaxts.stats import moments, residual_tests
from jaxts.stats.guard import Fault, Guarded, Needs, guarded
from jaxts.stats.portmanteau import USUAL_LAGS, Reach, portmanteau_test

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
        columns: How many arrays as long as the series it holds, if more than `needs.least`.
        loops: Whether it takes a step for each time.
        portable: Whether it runs on NumPy too, as a user's JAX function does not.
        eager_from: The length from which NumPy has a quicker way than any kernel.
        blank: What the user gets for a series that has no value.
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

    def kernel(self) -> Kernel:
        static = {"core": self.function, "needs": self.needs, "takes": self.takes}
        timewise = ("value",) if self.timewise is True else self.timewise
        options = tuple((static | (self.options or {})).items())
        return Kernel(
            _call,
            options,
            timewise,
            "gaps" in self.takes,
            self.needs.least,
            portable=self.portable,
            loops=self.loops,
            eager_from=self.eager_from,
        )

    def on_panel(self, panel: Panel, extra: np.ndarray | None = None, quiet: bool = False) -> Any:
        """The values for each series, without that axis for one alone. Faults are reported."""
        longest = int(panel.counts.max())
        if 0 < longest < self.needs.least and not quiet:
            raise ValueError(self.too_short(longest))
        kernel = self.kernel()
        footprint = max(self.needs.least, self.columns) * longest
        result = map_series(kernel, panel, extra, footprint=footprint)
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
        columns=4 * (lags or USUAL_LAGS),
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
