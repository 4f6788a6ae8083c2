"""Likelihood-ratio tests of what series have in common, with one statistic for a whole batch."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxts.backend import on_numpy
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.padding import take_rows
from jaxts.fitting import pooled_fit
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.precision import host_float64
from jaxts.pure.draws import simulate
from jaxts.results.state import FitState, Populations
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail, f_tail

# Each series adds a bias of about (parameters + 2) / nobs for each degree of freedom. Past this
# many of the statistic's standard deviations in all, its mean is simulated.
_MOST_BIAS = 0.35
# The simulations have at least this many degrees of freedom in all, and this many batches.
_SIMULATED_FREEDOM, _LEAST_BATCHES = 2_000, 3
_LOGLIK_TOLERANCE = 1e-2


def joint_test(small: FitState, large: FitState) -> TestResult:
    """The test for two fits of the same series, of which one at least has a population."""
    if small.models != large.models or small.panel.regressors != large.panel.regressors:
        raise ValueError("With shared= or pooled=, both fits need the same model and regressors.")
    if small.populations is None:
        raise ValueError(
            "The restricted fit comes first, and must share something too. To test a common "
            "value against a number, use fit.population.wald."
        )
    for state in (small, large):
        group, populations = state.estimates.group, state.populations
        if state.settings.carried or (populations and populations.count.sum() > np.size(group)):  # type: ignore[arg-type]
            raise ValueError("The estimates are from other data, or more series. Use fit.refit().")
    test, remark = (
        _against_separate(small, large) if large.populations is None else _nested(small, large)
    )
    test = jax.tree.map(lambda x: np.asarray(x)[()], test)
    return TestResult.of(test, None, "Likelihood-ratio test", "the restricted model holds", remark)


def _against_separate(small: FitState, large: FitState) -> tuple[Test, str]:
    """Both sides integrate the same own parameters out, so that their likelihoods compare."""
    if small.settings.pooled:
        raise ValueError(
            "Pooled parameters are no special case of separate ones. Test a fit that shares them "
            "against the pooled fit or the separate ones, or compare the sums of their aic."
        )
    _require_same_fixed(small, large, small.settings.fixed + large.settings.fixed)
    usable = np.flatnonzero(np.isfinite(small.estimates.loglik + large.estimates.loglik))
    if usable.size < 2:
        raise ValueError("Cannot compute the likelihood-ratio test: it needs two separate fits.")
    state = small.take(usable)
    assert state.estimates.group is not None
    ceilings = large.estimates.loglik[usable]
    statistic, df = _homogeneity(state, state.estimates.group, ceilings)
    if df <= 0:
        raise ValueError("Cannot compute the likelihood-ratio test: no group has two series.")
    nobs, parameters = state.estimates.nobs, state.free().sum(axis=1)
    left_out = len(small.panel) - usable.size
    remark = f"It leaves out {left_out:,} series with no separate fit. " if left_out else ""
    with on_numpy():
        if math.sqrt(df / 2) * np.mean((parameters + 2) / nobs) < _MOST_BIAS:
            return Test(statistic, chi2_tail(statistic, df), nobs.sum(), df=df), remark.strip()
    batches = max(math.ceil(_SIMULATED_FREEDOM / df), _LEAST_BATCHES)
    simulated, simulated_df = _homogeneity(*_simulated(state, batches))
    factor = simulated / simulated_df
    with on_numpy():
        pvalue = f_tail(statistic / df / factor, df, simulated_df)
    remark += f"The series are short, so the p-value has a simulated Bartlett factor: {factor:.3f}."
    return Test(statistic, pvalue, nobs.sum(), df=df), remark


def _homogeneity(
    state: FitState, group: np.ndarray, separate: np.ndarray | float = -np.inf
) -> tuple[Any, Any]:
    """Twice what is gained if each series is a group of its own, and the degrees of freedom.

    Where nothing is integrated out, the logliks of `separate` fits are maxima of the same kind.
    """
    job = pooled_fit.job_of(replace(state, settings=state.settings._replace(cov=None)))

    def populations(rows: np.ndarray, labels: np.ndarray) -> Populations:
        part = job._replace(state=job.state.take(rows), given=take_rows(job.given, rows, rows.size))
        with suppress_warnings():
            found = pooled_fit.run(part._replace(labels=labels[rows]), None, progress=False)
        assert found.populations is not None
        return found.populations

    every = np.arange(group.size)
    apart = populations(every, every).loglik
    apart = apart if job.pool.is_restricted else np.maximum(apart, separate)
    rows = np.flatnonzero(np.isfinite(apart))
    together = populations(rows, group).loglik
    gain = apart[rows].sum() - together.sum()
    return np.float64(2 * max(gain, 0)), (rows.size - together.size) * len(state.settings.shared)


def _simulated(state: FitState, batches: int) -> tuple[FitState, np.ndarray]:
    """So many copies of the batch, drawn from the fit with the same gaps; and their groups."""
    assert state.estimates.group is not None
    model, count = state.models[0], len(state.panel)
    copies = state.take(np.tile(np.arange(count), batches))
    panel, size = copies.panel, int(state.panel.lengths.max())
    y, exog = panel.block(np.arange(len(panel)), len(panel), size)
    values = copies.estimates.values
    with host_float64():
        # Only as a JAX array may each series have its own regressors.
        known = None if exog is None else jnp.asarray(np.nan_to_num(exog))
        errors = np.asarray(simulate(model.public, model.unflatten(values), 0, size, known))
    values = np.where(np.isnan(y), np.nan, errors)
    drawn = Panel.of(
        values.ravel(), np.full(len(panel), size), "array", regressors=panel.regressors
    )
    if exog is not None:
        drawn = replace(drawn, exog=exog.reshape(values.size, -1), exog_begins=drawn.begins)
    group = np.add.outer(
        count * np.arange(batches), np.unique(state.estimates.group, return_inverse=True)[1]
    )
    estimates, settings = (
        copies.estimates._replace(power=None, origin=None),
        state.settings._replace(power=None),
    )
    return replace(copies, panel=drawn, estimates=estimates, settings=settings), group.ravel()


def _nested(small: FitState, large: FitState) -> tuple[Test, str]:
    """Held within shared within pooled, and one group within several."""
    ours, theirs = small.populations, large.populations
    assert ours is not None and theirs is not None
    null, full = small.settings, large.settings
    restricted, common = (
        {*null.fixed, *null.shared, *null.pooled},
        {*full.fixed, *full.shared, *full.pooled},
    )
    pairs = np.unique(np.stack([large.estimates.group, small.estimates.group]), axis=1)  # type: ignore[list-item]
    is_finer = np.unique(pairs[0]).size == pairs.shape[1]
    if restricted != common or not (is_finer and set(null.pooled) <= set(full.pooled)):
        raise ValueError(
            "The first fit is not a special case of the second. The same parameters must be each "
            "series' own, and the second may share what is held, pool what is shared, or "
            "split the groups."
        )
    _require_same_fixed(small, large, full.fixed)
    if (
        max(ours.status.max(), theirs.status.max()) >= FIRST_FAILURE
        or ours.nobs.sum() != theirs.nobs.sum()
    ):
        raise ValueError("The fits' populations rest on different series. Leave out the shortest.")
    sizes = [
        x.status.size * (len(y.shared) + 2 * len(y.pooled))
        for x, y in ((ours, null), (theirs, full))
    ]
    df: Any = sizes[1] - sizes[0]
    if df <= 0:
        raise ValueError("The second fit must estimate more parameters than the first.")
    if (gain := theirs.loglik.sum() - ours.loglik.sum()) < -_LOGLIK_TOLERANCE * theirs.status.size:
        raise ValueError("The full fit has the lower likelihood. Fit it again with more starts.")
    # A spread that is zero under the null is estimated at zero half the time.
    spreads = theirs.status.size * (len(full.pooled) - len(null.pooled))
    statistic: Any = np.float64(2 * gain if gain > 1e-6 else 0)
    shares = np.array([math.comb(spreads, k) / 2**spreads for k in range(spreads + 1)])
    freedoms: Any = df - np.arange(spreads + 1)
    with on_numpy():
        tails = np.where(freedoms > 0, chi2_tail(statistic, freedoms), statistic == 0)
    remark = "A spread of zero is on the boundary, so the p-value is a chi-squared mixture's."
    return Test(statistic, shares @ tails, theirs.nobs.sum(), df=df), remark if spreads else ""


def _require_same_fixed(small: FitState, large: FitState, names: tuple[str, ...]) -> None:
    for name in names:
        ours, theirs = (x.estimates.values[:, x.names.index(name)] for x in (small, large))
        is_held = name in small.settings.fixed and name in large.settings.fixed
        if not is_held or (np.abs(ours - theirs) > 0).any():
            raise ValueError(f"Both fits must hold {name}, and at the same value.")
