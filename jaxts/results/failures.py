"""Telling the user about series that failed: an error for one alone, one warning for a batch."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.inputs import ragged
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel


def warn_of(reasons: Iterable[str], total: int, outcome: str, advice: str = "") -> None:
    """One warning with the counts, if there is anything to count."""
    if counts := Counter(reasons):
        tally = ", ".join(f"{count} {reason}" for reason, count in counts.most_common())
        warn(f"{counts.total()} of {total} series {outcome}: {tally}. {advice}".strip())


def screen(panel: Panel, least: int | np.ndarray) -> np.ndarray:
    """For each series, the status that its data alone decide, or 0."""
    series, values = ragged.owners(panel.widths), panel.flat()

    def holding(marked: np.ndarray) -> np.ndarray:
        return np.bincount(series[marked], minlength=len(panel)) > 0

    findings = {
        Status.NO_DATA: panel.counts == 0,
        Status.INFINITE_VALUE: holding(np.isinf(values)),
        Status.TOO_FEW_POINTS: panel.counts < least,
    }
    if panel.exog is not None and panel.exog_begins is not None:
        bad = ragged.gather(~np.isfinite(panel.exog).all(axis=1), panel.exog_begins, panel.widths)
        findings[Status.MISSING_REGRESSOR] = holding(bad & ~np.isnan(values))
    return decide(findings, panel.faults)


def explain(panel: Panel, index: int, status: Status, least: int = 0, culprit: str = "") -> str:
    """The status's meaning, with the place or the column that is at fault."""
    y = panel.series(index)
    if status == Status.TOO_FEW_POINTS:
        count = panel.counts[index]
        return f"The series has too few points: {count}, where the model needs {least} or more."
    if status == Status.INFINITE_VALUE:
        return f"{status.meaning} The first is at position {np.argmax(np.isinf(y))}."
    if status == Status.NOT_POSITIVE:
        first = np.argmax(y < 0 if (y < 0).any() else y == 0)
        return f"{status.meaning} The value at position {first} is {y[first]}."
    if (
        status == Status.MISSING_REGRESSOR
        and panel.exog is not None
        and panel.exog_begins is not None
    ):
        rows = panel.exog[panel.exog_begins[index] :][: y.size]
        row, column = np.argwhere(~np.isfinite(rows) & ~np.isnan(y)[:, None])[0]
        return (
            f"The regressor {panel.regressors[column]!r} is {rows[row, column]} in row {row}, "
            "where the series is observed. Fill it in, or set the series to NaN there."
        )
    if status == Status.COLLINEAR_REGRESSORS and culprit:
        return (
            f"The regressor {culprit!r} is collinear: it is zero, is removed by differencing, "
            "or is a combination of the trend and the regressors before it. Drop it."
        )
    return status.meaning


def report_failures(
    panel: Panel,
    status: np.ndarray,
    least: int,
    columns: Sequence[str],
    culprit: np.ndarray,
    notes: Sequence[str] = (),
) -> None:
    """Raise for a failed series that came alone; otherwise warn once.

    `culprit` indexes `columns`, and `notes` are counted in the warning too.
    """
    if status.max() < Status.NOT_CONVERGED and not notes:
        return
    if panel.single and status[0] >= FIRST_FAILURE:
        name = columns[culprit[0]] if 0 <= culprit[0] < len(columns) else ""
        raise ValueError(explain(panel, 0, Status(status[0]), least, name))
    troubled = status[(status >= FIRST_FAILURE) | (status == Status.NOT_CONVERGED)]
    reasons = [*(Status(code).label for code in troubled.tolist()), *notes]
    outcome = "need a look" if notes else "failed or did not converge"
    warn_of(reasons, len(panel), outcome, "See the result's status.")
