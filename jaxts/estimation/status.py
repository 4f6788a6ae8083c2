"""How a fit ended."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from jaxts.annotations import PerSeries
from jaxts.backend import follows_arguments, xp


class Status(IntEnum):
    """The outcome of a fit. `mle` returns the number and `Fit.status` the label.

    The numbers are stored in saved fits and never change.

    Examples:
        >>> Status(4).label, Status(4).ok
        ('exact fit', True)
    """

    CONVERGED = 0
    BOUNDARY = 1
    CANCELLING_ROOTS = 2
    SINGULAR_HESSIAN = 3
    EXACT_FIT = 4
    CONSTANT = 5
    NOT_CONVERGED = 6
    FALLBACK = 7
    NOT_SMOOTH = 8
    BORROWED = 9
    UNOBSERVED_SEASON = 12
    EXPLOSIVE = 13
    VANISHING_VARIANCE = 14
    NO_DATA = 16
    TOO_FEW_POINTS = 17
    INFINITE_VALUE = 18
    NOT_NUMERIC = 19
    NOT_POSITIVE = 20
    HAS_GAPS = 21
    MISSING_REGRESSOR = 22
    COLLINEAR_REGRESSORS = 23
    NO_LIKELIHOOD = 24
    IRREGULAR_TIMES = 25
    UNBOUNDED_LIKELIHOOD = 26
    NO_POPULATION = 27

    @property
    def label(self) -> str:
        """The status in words."""
        return self.name.lower().replace("_", " ")

    @property
    def ok(self) -> bool:
        """Whether the forecasts are finite and usable."""
        return self < FIRST_UNUSABLE

    @property
    def meaning(self) -> str:
        """What happened, and what to do about it."""
        return _MEANINGS[self]


#: From the first of these on a fit is not `ok`, and from the second on it has no estimates.
FIRST_UNUSABLE, FIRST_FAILURE = int(Status.UNOBSERVED_SEASON), int(Status.NO_DATA)


# Where several things are true of a fit, the first of these is its status.
_PRECEDENCE = (
    Status.NOT_NUMERIC,
    Status.IRREGULAR_TIMES,
    Status.NO_DATA,
    Status.NOT_POSITIVE,
    Status.INFINITE_VALUE,
    Status.MISSING_REGRESSOR,
    Status.HAS_GAPS,
    Status.TOO_FEW_POINTS,
    Status.COLLINEAR_REGRESSORS,
    Status.UNBOUNDED_LIKELIHOOD,
    Status.NO_LIKELIHOOD,
    Status.NO_POPULATION,
    Status.UNOBSERVED_SEASON,
    Status.VANISHING_VARIANCE,
    Status.EXPLOSIVE,
    Status.FALLBACK,
    Status.CONSTANT,
    Status.EXACT_FIT,
    Status.NOT_SMOOTH,
    Status.NOT_CONVERGED,
    Status.BORROWED,
    Status.BOUNDARY,
    Status.CANCELLING_ROOTS,
    Status.SINGULAR_HESSIAN,
)


@follows_arguments
def decide(findings: Mapping[Status, PerSeries], *earlier: PerSeries) -> PerSeries:
    """The one place where a status is decided, for one series or an array of them.

    Args:
        findings: For each status that was looked for, whether it holds.
        earlier: Statuses that were decided from other findings.

    Examples:
        >>> Status(int(decide({Status.BOUNDARY: True, Status.CANCELLING_ROOTS: True}))).label
        'boundary'
    """
    status = xp.int32(Status.CONVERGED)
    for outcome in reversed(_PRECEDENCE):
        reasons = [old == int(outcome) for old in earlier]
        if outcome in findings:
            reasons.append(findings[outcome])
        for holds in reasons:
            status = xp.where(holds, xp.int32(outcome), status)
    return status


def status_labels(numbers: PerSeries) -> np.ndarray:
    """The label of each status number."""
    labels = {int(status): status.label for status in Status}
    return np.array([labels.get(number, "") for number in range(max(labels) + 1)])[numbers]


_MEANINGS = {
    Status.CONVERGED: "The search ended at a maximum inside the admissible region.",
    Status.BOUNDARY: (
        "An estimate is on or next to the boundary of the admissible region, "
        "where it has no standard error."
    ),
    Status.CANCELLING_ROOTS: (
        "An AR root and an MA root nearly cancel, so the data do not identify their "
        "coefficients. Lower both orders."
    ),
    Status.SINGULAR_HESSIAN: (
        "The likelihood is flat in some direction, so there are no standard errors. "
        "Try a smaller model."
    ),
    Status.EXACT_FIT: (
        "The trend, regressors and differences fit the series exactly. The forecasts "
        "continue it, with no error and no likelihood."
    ),
    Status.CONSTANT: "The series is constant. The forecasts repeat it, with no likelihood.",
    Status.NOT_CONVERGED: (
        "The search stopped before it reached a maximum; these are the best values it found. "
        "Raise max_steps, or try a smaller model."
    ),
    Status.FALLBACK: "No candidate model was acceptable, so a simple one was fitted instead.",
    Status.NOT_SMOOTH: (
        "The search ended at a kink of the penalty, as abs() has at 0. There are no standard "
        "errors or derivatives, and the estimates may be a little short of the maximum. "
        "Round the kink off, as in sqrt(x**2 + 1e-6)."
    ),
    Status.BORROWED: (
        "The series is too short to estimate all its own parameters, so it has the typical values "
        "of the others, with no standard errors. Its intervals hold only if its scale is typical."
    ),
    Status.UNOBSERVED_SEASON: (
        "A season was not observed often enough to start its seasonal difference or state, so its "
        "forecasts cannot be known. The other seasons' are not affected."
    ),
    Status.EXPLOSIVE: "The forecasts, or their volatility, grow far past the size of the data.",
    Status.VANISHING_VARIANCE: (
        "The variance has collapsed, so that the intervals are far too narrow for the residuals."
    ),
    Status.NO_DATA: "The series has no values: it is empty or all NaN.",
    Status.TOO_FEW_POINTS: "The series has too few points for the model.",
    Status.INFINITE_VALUE: "The series holds an infinite value. Use NaN to mark a missing one.",
    Status.NOT_NUMERIC: "The series holds text or something else that is not a real number.",
    Status.NOT_POSITIVE: (
        "A multiplicative model, or a log or Box-Cox transform, needs every value to be positive, "
        "though a positive power takes zeros too."
    ),
    Status.HAS_GAPS: (
        'The series has gaps (NaN inside it). For ARIMA and ARFIMA use method="exact", '
        "and for any model gaps=True if the series is traced."
    ),
    Status.MISSING_REGRESSOR: "A regressor is NaN or infinite where the series is observed.",
    Status.COLLINEAR_REGRESSORS: (
        "A regressor is zero, is removed by differencing, or is a combination of the trend "
        "and the regressors before it. Drop it, or give a penalty that determines its "
        "coefficient, such as a ridge."
    ),
    Status.NO_LIKELIHOOD: (
        "No finite likelihood was found. Check that any fixed values allow a stationary, "
        "invertible model, that the data's squares neither overflow nor underflow, and that no "
        "Box-Cox power can round the data away. In a model of your own, check that `start` "
        "allows for gaps, and that `predict`'s variance stays positive."
    ),
    Status.IRREGULAR_TIMES: (
        "The series' times keep to no calendar, or leave most of it as gaps. State the "
        'spacing with freq=, or pass absent="zero" if an absent row means a value of zero.'
    ),
    Status.UNBOUNDED_LIKELIHOOD: (
        "The regressors can fit every point, so the penalised likelihood grows without bound as "
        "the variance goes to 0, and no local maximum was found on the way. Hold the variance, "
        'as with fixed={"sigma2": 1.0}, add a prior on it to the penalty, or raise the '
        "penalty's weight."
    ),
    Status.NO_POPULATION: (
        "The series' group has no shared or pooled estimates to give it: the group is new, or "
        "each of its series is unusable, constant or too short for its own parameters."
    ),
}
