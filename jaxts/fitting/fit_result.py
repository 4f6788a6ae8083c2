"""`Fit`, the result of fitting one series or many."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, Any, Unpack

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import Data, Exog, Floats, LikeData, ParamTree, PerSeries, TidyFrame, Values
from jaxts.arguments import checks_keywords, on_host, one_of
from jaxts.estimation import likelihood
from jaxts.estimation.status import FIRST_UNUSABLE, Status
from jaxts.fitting import inference, newcomers, outlier_search, refitting, saving, summaries
from jaxts.fitting.picking import Picker
from jaxts.fitting.population import NO_POPULATION, Population
from jaxts.forecasting import calibration, in_sample, prediction, simulation
from jaxts.forecasting.components import Components, components_of
from jaxts.forecasting.forecasts import Forecast
from jaxts.forecasting.prediction import Smoothed
from jaxts.inputs import ragged
from jaxts.inputs.extending import map_values, needs_labels
from jaxts.inputs.labelling import over_time
from jaxts.inputs.tables import FrameOptions
from jaxts.models.ets import ETS
from jaxts.precision import holds_jax
from jaxts.pure import risk
from jaxts.pure.risk import PATHS, Measure, Risk
from jaxts.results import updating
from jaxts.results.boxcox import BoxCox, along_first_axis, of_series, spread_over
from jaxts.results.candidates import CandidateTable
from jaxts.results.implied import Implied
from jaxts.results.outlier_table import Outliers
from jaxts.results.state import FitBase, FitState, residual_panel
from jaxts.results.views import Summary, Viewable
from jaxts.stats.coefficients import Coefficients, CoefficientTests, named_intervals, read_names
from jaxts.stats.hypothesis_tests import TestResult
from jaxts.stats.portmanteau import ljung_box

_LABELS = {int(status): status.label for status in Status}


class Fit(FitBase, Viewable, CoefficientTests):
    """Estimates for one series or a batch, with a copy of the data. It never changes.

    For a batch each attribute has a leading axis. `fit[i]` is one series by position,
    `fit["id"]` one by name, and a slice, mask or list gives a smaller batch. Where the ids are
    integers, `fit.select(7)` is the series whose id is 7. A look-up takes constant time.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state

    @property
    def model(self) -> Any:
        """The model. Where orders were chosen for a batch, a tuple with each series' own."""
        state = self._state
        return (
            state.models[0].public
            if state.choice is None
            else tuple(state.models[i] for i in state.choice)
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `cov`."""
        return self._state.names

    @property
    def ids(self) -> np.ndarray:
        """The series' labels if they came in a frame, else their positions."""
        return self._state.panel.ids.copy()

    @property
    def coef(self) -> dict[str, PerSeries]:
        """The estimates by name, sigma2 included. NaN where a series' model has no such term."""
        return self._by_name(self._state.estimates.values)

    @property
    def stderr(self) -> dict[str, PerSeries]:
        """Standard errors by name: 0 for fixed values, and NaN where there is none to trust."""
        return self._by_name(inference.standard_errors(self._state))

    @property
    def params(self) -> ParamTree:
        """The estimates as the pure functions take them; a tuple where `model` is one.

        They are on the model's scale. After a `transform`, give the pure functions
        `fit.transform(y)`, and pass their forecasts through `fit.inverse_transform`.
        `beta` ends with the coefficients of any Fourier terms and outliers, as `names` does.
        """
        state = self._state
        if state.choice is None:
            return state.models[0].unflatten(state.shaped(state.estimates.values))
        columns = [state.columns(model) for model in state.models]
        rows = zip(state.choice, state.estimates.values, strict=True)
        return tuple(state.models[i].unflatten(values[columns[i]]) for i, values in rows)

    @property
    def cov(self) -> Annotated[np.ndarray, "... parameter parameter"] | None:
        """The estimates' covariance, or None if none was asked for."""
        cov, units = self._state.estimates.cov, self._state.estimates.units
        with np.errstate(over="ignore", under="ignore"):
            return (
                None if cov is None else self._state.shaped(cov * units[:, None] * units[..., None])
            )

    @property
    def sigma2(self) -> PerSeries:
        """The variance of the shocks. Where it changes, its long-run level, or else infinity."""
        state, variances = self._state, np.empty(len(self._state.panel))
        for group in state.groups():
            variances[group.indices] = group.model.shock_variance(state.params(group))
        return state.shaped(variances)

    @property
    def power(self) -> PerSeries:
        """The Box-Cox power: 0 for the log, and 1 where there is no transform."""
        return self._state.shaped(self._state.powers)

    @property
    def constant(self) -> PerSeries:
        """The intercept of the equation, which is not the mean: see `Implied.constant`."""
        return Implied.of_fit(self._state).constant

    @property
    def constant_stderr(self) -> PerSeries:
        """The intercept's standard error, by the delta method."""
        return self._state.shaped(inference.constant_stderr(self._state))

    @property
    def r2(self) -> PerSeries:
        """The share of the variation that one-step predictions explain, on the model's scale.

        With differences, it is that of the differences about their mean. Without, it is as for
        `ols`: about the mean if the model has one, and else about zero.
        """
        return self._state.shaped(inference.explained(self._state).r2)

    @property
    def adjusted_r2(self) -> PerSeries:
        """R² adjusted for the number of estimated coefficients."""
        return self._state.shaped(inference.explained(self._state).adjusted_r2)

    @property
    def loglik(self) -> PerSeries:
        """The log-likelihood of the data on the model's scale; NaN for an exact fit."""
        return self._state.shaped(self._state.estimates.loglik)

    @property
    def nobs(self) -> PerSeries:
        """The number of terms in the likelihood."""
        nobs = self._state.estimates.nobs
        return int(nobs[0]) if self._state.panel.single else nobs.copy()

    @property
    def aic(self) -> PerSeries:
        """Akaike's criterion, -2 loglik + 2k. k counts sigma2, and no fixed value.

        With `transform="auto"` the criteria include the Jacobian, and so compare with those
        of a fit with no transform.
        """
        return self._criterion("aic")

    @property
    def aicc(self) -> PerSeries:
        """AIC with the small-sample correction 2k(k + 1) / (n - k - 1)."""
        return self._criterion("aicc")

    @property
    def bic(self) -> PerSeries:
        """Schwarz's criterion, -2 loglik + k log n."""
        return self._criterion("bic")

    @property
    def hq(self) -> PerSeries:
        """Hannan and Quinn's criterion, -2 loglik + 2k log log n."""
        return self._criterion("hq")

    @property
    def ok(self) -> PerSeries:
        """Whether the forecasts are finite and usable."""
        ok = self._state.status < FIRST_UNUSABLE
        return bool(ok[0]) if self._state.panel.single else ok

    @property
    def status(self) -> PerSeries:
        """How the fit ended, as the label of a `Status`."""
        codes = self._state.status
        if self._state.panel.single:
            return _LABELS[codes[0]]
        return np.array([_LABELS.get(code, "") for code in range(codes.max() + 1)])[codes]

    @property
    def message(self) -> PerSeries:
        """What the status means, and what to do about it."""
        texts = [summaries.message(self._state, i) for i in range(len(self._state.panel))]
        return texts[0] if self._state.panel.single else texts

    @property
    def residuals(self) -> LikeData:
        """One-step prediction errors on the model's scale; NaN at start-up and in gaps."""
        return self._over_time(residual_panel(self._state, "raw").values, "residual")

    @property
    def standardized_residuals(self) -> LikeData:
        """The residuals, each divided by its own standard deviation. Tests use these."""
        return self._over_time(residual_panel(self._state).values, "residual")

    @property
    def volatility(self) -> LikeData:
        """Each residual's standard deviation given the past, on the model's scale."""
        return self._over_time(
            self._state.apply(likelihood.volatility, timewise=True), "volatility"
        )

    @property
    def fitted(self) -> LikeData:
        """One-step predictions on the scale of the data."""
        state = self._state
        values = state.modelled.flat() - residual_panel(state, "raw").values
        if state.transform is not None:
            values = spread_over(state.transform, state.panel.widths).backward(values)
        return self._over_time(values, "fitted")

    @property
    def candidates(self) -> CandidateTable:
        """The models that an order search tried, with their scores and why each lost."""
        if self._state.candidates is None:
            raise AttributeError("Only a fit whose order was chosen has candidates.")
        return CandidateTable(
            self._state.candidates, self._state.panel, isinstance(self._state.models[0], ETS)
        )

    @property
    def outliers(self) -> Outliers:
        """The outliers that `outliers=True` found, with their sizes on the model's scale.

        They are regressors that the fit continues by itself, so they are in `coef` too: as
        "level_shift[1899]" for one series, and as "outlier1", "outlier2", ... in a batch.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((0, 0, 0)), jt.datasets.nile()["volume"], outliers=True)
            >>> print(fit.outliers["position"], fit.outliers["kind"], fit.outliers["size"].round())
            [28] ['level shift'] [-248.]
        """
        if not self._state.settings.outliers:
            raise AttributeError("Only a fit that was made with outliers=True has outliers.")
        return Outliers(outlier_search.outlier_rows(self._state), self._state.panel)

    @property
    def population(self) -> Population:
        """What `shared=` and `pooled=` estimated: `coef`, `stderr` and `spread`, by name.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> y = np.random.default_rng(0).normal(size=(200, 8)) + np.arange(200)[:, None]
            >>> fit = jt.fit(jt.ARIMA((0, 0, 0)), y, shared=["sigma2"], pooled=["mean"])
            >>> print(fit.population.coef["sigma2"].round(1), fit.population.spread["mean"].round())
            1.0 58.0
        """
        if self._state.populations is None:
            raise AttributeError(NO_POPULATION)
        return Population(self._state)

    @property
    def periods(self) -> tuple[float, ...] | list[tuple[float, ...]]:
        """The seasons in use: the model's and its Fourier terms'. For a batch, a list of those."""
        periods = self._state.periods()
        return periods[0] if self._state.panel.single else periods

    @checks_keywords
    def transform(self, y: Data | Mapping[Any, Values]) -> LikeData:
        """The fit's Box-Cox transform, from the data's scale to the model's, as a pure function.

        Args:
            y: Values. Where each series has a transform of its own, pass a row for each. Or pass a
                frame, a Series or a mapping with their ids: those meet by id.

        Returns:
            Values in the form of `y`, with its labels; -inf where the transform is not defined.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"], transform="log")
            >>> fit.transform([1.0, 1000.0]).round(3)
            array([0.   , 6.908])
        """
        return self._transformed(y, BoxCox.forward)

    @checks_keywords
    def inverse_transform(self, z: Data | Mapping[Any, Values]) -> LikeData:
        """The inverse of `transform`, as a pure function. It carries medians and quantiles over.

        Args:
            z: Values on the model's scale, in any form that `transform` takes.

        Returns:
            Values on the data's scale, in the form of `z`.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"], transform="log")
            >>> print(fit.inverse_transform(fit.coef["mean"]).round())
            904.0
        """
        return self._transformed(z, BoxCox.backward)

    def summary(self) -> Summary:
        """The equation, estimates and residual checks. For a large batch, counts and quantiles.

        Returns:
            Text, which Jupyter shows as tables.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> print(fit.summary())  # doctest: +ELLIPSIS
            ARIMA(1,0,0) with mean, by exact likelihood
            ...
            Status: converged.
        """
        return summaries.full(self._state)

    @checks_keywords
    @on_host("jt.covariance(fit.model, fit.params, y)")
    def conf_int(
        self, level: float = 0.95, *, method: str = "wald", names: Sequence[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Confidence intervals by name, with (lower, upper) on the last axis.

        Args:
            level: The coverage.
            method: "wald", or "profile" for the likelihood-ratio interval. That takes
                refits, but holds in small samples and at the boundary.
            names: The parameters wanted; by default all.

        Returns:
            For each name, an array (2,) or (series, 2).

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> fit.conf_int()["ar1"].round(2)
            array([0.34, 0.68])
        """
        one_of("method", method, ("wald", "profile"))
        if method == "wald":
            return super().conf_int(level, names=names)
        names = read_names(names, self.names)
        ends = inference.profile_intervals(self._state, level, names)
        return named_intervals(self._state.shaped(ends), self.names, names)

    @checks_keywords
    @on_host("jt.covariance(fit.model, fit.params, y), with jax.jacfwd")
    def delta(
        self, function: Callable[[ParamTree], ArrayLike], *, level: float = 0.95
    ) -> inference.Derived:
        """The standard error of any JAX function of the parameters, by the delta method.

        Args:
            function: It takes one series' parameters, and returns a number or an array.
            level: The interval's coverage.

        Returns:
            A `Derived`, whose `estimate`, `stderr`, `lower` and `upper` have the shape of the
            function's value, after a leading axis for a batch.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> long_run_effect = fit.delta(lambda params: 1 / (1 - params.ar[0]))
            >>> print(long_run_effect.estimate.round(1), long_run_effect.stderr.round(2))
            2.0 0.36
        """
        return inference.delta(self._state, function, level)

    @checks_keywords
    @on_host("jt.forecast(fit.model, fit.params, y, exog, steps, future_exog=)")
    def forecast(
        self,
        steps: int | None = None,
        exog: Exog | None = None,
        *,
        until: Any = None,
        level: float | Sequence[float] = 0.95,
        point: str = "median",
    ) -> Forecast:
        """Forecast from each series' last value.

        Args:
            steps: How many steps ahead.
            exog: Future regressors: (steps, k), (series, steps, k), a mapping by name,
                or a frame, which is matched by name and by any ids and times.
            until: In place of `steps`, the last time to forecast, whenever each series ends.
            level: The intervals' coverage. Several give the columns "lower_80", "upper_80", ....
            point: After a Box-Cox transform, whether `.mean` holds the "median" or the "mean".

        Returns:
            A `Forecast`, whose `mean`, `stderr`, `lower` and `upper` are (steps,) or
            (series, steps), or labelled like the data.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> ahead = fit.forecast(2)
            >>> print(ahead.mean.round(), ahead.stderr.round())
            [829. 874.] [145. 163.]
        """
        return prediction.forecast_fit(self._state, steps, until, exog, level, point)

    @checks_keywords
    @on_host("jt.residuals within the data, and jt.forecast after them")
    def predict(
        self,
        start: Any = None,
        end: Any = None,
        exog: Exog | None = None,
        *,
        dynamic: Any = False,
        level: float | Sequence[float] = 0.95,
        point: str = "median",
    ) -> Forecast:
        """Predictions over any span: one step ahead inside the data, and forecasts after them.

        Args:
            start: The first time, or its position from 0. By default, the data's first.
                An integer is a position unless the times are integers.
            end: The last, which is included. By default, that of the last value.
            exog: Regressors for the times after the data, as for `forecast`.
            dynamic: Use no value from `start` on, so that all are forecasts from there.
                A time, or a number of steps after `start`, makes that switch later.
            level: The intervals' coverage, or several.
            point: "median" or "mean", as for `forecast`.

        Returns:
            A `Forecast`, with a value for each time from `start` to `end`.

        The last of the Nile's 100 years, and the two that follow:

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> fit.predict(99, 101).mean.round(-1)
            array([820., 830., 870.])
        """
        return in_sample.predict(self._state, start, end, exog, dynamic, level, point)

    @checks_keywords
    @on_host("jt.simulate(fit.model, fit.params, key, steps, after=y)")
    def simulate(
        self,
        steps: int,
        exog: Exog | None = None,
        *,
        paths: int = 1000,
        key: Array | int = 0,
        shocks: str = "model",
        parameter_uncertainty: bool = False,
    ) -> np.ndarray:
        """Draw future paths given the data.

        Args:
            steps: How many steps ahead.
            exog: Future regressors, as for `forecast`.
            paths: How many paths for each series.
            key: A JAX random key or an integer seed.
            shocks: "model" for the model's own distribution, which for `GARCH` may be Student's,
                or "bootstrap" to resample the centred, standardised residuals. "gaussian" is
                an alias of "model". Both draw each series on its own. "joint" resamples the same
                dates for every series, so that sums of paths keep the series' correlation. It
                draws from the dates at which all have a residual.
            parameter_uncertainty: Draw each path's parameters from the estimates'
                normal distribution, kept stationary and invertible.

        Returns:
            (paths, steps), or (series, paths, steps) for a batch.

        The probability that next year's flow is below 790:

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> paths = fit.simulate(3)
            >>> print(paths.shape, (paths[:, 0] < 790).mean().round(1))
            (1000, 3) 0.4
        """
        return simulation.simulate(
            self._state, steps, exog, paths, key, shocks, parameter_uncertainty
        )

    @checks_keywords
    @on_host("jt.risk(fit.model, fit.params, y)")
    def risk(
        self,
        level: float = 0.99,
        steps: int = 1,
        exog: Exog | None = None,
        *,
        shocks: str = "model",
        paths: int = PATHS,
        key: Array | int = 0,
    ) -> Risk:
        """The value at risk and the expected shortfall of the sum of the next returns.

        One step ahead they are exact, and beyond that simulated.

        Args:
            level: The probability of a loss no greater than the value at risk.
            steps: How many returns are summed.
            exog: Future regressors, as for `forecast`.
            shocks: "model" for the model's distribution, or "bootstrap" for that of the centred,
                standardised residuals, which is filtered historical simulation.
            paths: How many paths are simulated.
            key: A JAX random key or an integer seed. All series get the same draws.

        Returns:
            A `Risk`, whose `var` and `es` are positive losses: () or (series,) each.

        Examples:
            >>> import jaxts as jt
            >>> growth = 100 * jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
            >>> found = jt.fit(jt.ARIMA((0, 0, 0)), growth).risk(0.95)
            >>> print(found.var.round(2), found.es.round(2))
            0.67 1.03
        """
        return risk.of_fit(self._state, exog, Measure.of(level, steps, shocks, paths), key)

    @checks_keywords
    def smooth(self, *, point: str = "median") -> Smoothed:
        """Fill each gap in the data with its expectation given the rest, as a Kalman smoother does.

        Args:
            point: After a Box-Cox transform, whether `.mean` holds the "median" or the "mean".

        Returns:
            A `Smoothed`, with `mean` and `stderr` in the form of the data.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> fit.apply([1100.0, float("nan"), 1000.0]).smooth().mean.round()
            array([1100., 1025., 1000.])
        """
        return prediction.smooth_fit(self._state, point)

    @checks_keywords
    def components(self, filtered: bool = False) -> Components:
        """The states of a `Structural`, `StateSpace` or `ETS` model at each time, with errors.

        Args:
            filtered: Whether each time's are given only the values up to it, as they would have
                been known then. By default they are smoothed, given all the values. Those of
                `ETS` follow from the earlier values either way.

        Returns:
            A `Components`. Its `mean[name]` and `stderr[name]` are in the form of the data, for
            names such as "level", "slope", "season12", "cycle" and a drifting regressor's.

        Examples:
            >>> import jaxts as jt
            >>> parts = jt.fit(jt.Structural(), jt.datasets.nile()["volume"]).components()
            >>> print(parts.mean["level"][[0, 99]].round(), parts.stderr["level"][[0, 50]].round())
            [1112.  798.] [63. 48.]
        """
        return components_of(self._state, filtered)

    @checks_keywords
    @on_host("jt.ljung_box of jt.residuals, with lags that are not traced")
    def ljung_box(self, lags: int | Sequence[int] | None = None) -> TestResult:
        """The Ljung-Box test of the residuals, less a degree of freedom for each ARMA estimate.

        Args:
            lags: How many autocorrelations to test, or a list for several tests. By default 10,
                or two seasons, as for `jt.ljung_box`.

        Returns:
            A `TestResult`, with `statistic`, `df` and `pvalue`.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> test = fit.ljung_box(10)
            >>> print(test.df, test.pvalue.round(2))
            9 0.14
        """
        return ljung_box(self, lags)

    @checks_keywords
    @on_host("jt.update(fit.model, fit.params, state, value), from jt.filter_state")
    def append(self, y: Data | Mapping[Any, Values], exog: Exog | None = None) -> "Fit":
        """Add observations, and keep the estimates.

        The first call filters the old data once. From then on, only the new values are filtered,
        by this fit and by those that it returns. That takes a model that has a `State`.

        Args:
            y: New values. Those with times go where their times say; others follow each series'
                last. For a batch, pass a number, a row or a list for each series, a mapping or a
                Series of those by id, or a frame.
            exog: The regressors of the new values, if the fit has any.

        Returns:
            A new `Fit`, whose forecasts start after the new values.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> longer = fit.append([1000.0])
            >>> print(longer.nobs, longer.forecast(1).mean.round())
            101 [960.]
        """
        return Fit(updating.append(self._state, y, exog))

    @checks_keywords
    @on_host("jt.loglik, jt.residuals or jt.forecast, each with fit.model and fit.params")
    def apply(self, y: Data, exog: Exog | None = None, **frame: Unpack[FrameOptions]) -> "Fit":
        """Use the estimates and their standard errors on other data.

        The estimates of one series serve any number of new ones. Those of a batch go to the
        series with the same id or, if either has no ids, the same position. Outliers belong to
        the old data, and are left out. Fourier terms go by the new data's times; with none, the
        new data are taken to start where the old did.

        A batch with a `population` also takes series that it has not seen: other ids, or with no
        ids another number of series. They get the population's `coef`, and their own parameters
        are estimated with those held. A pooled level or variance moves towards the series' own.

        Args:
            y: One series or a batch, as an array, a list or a frame.
            exog: Their regressors, if the fit has any.
            **frame: How to read a frame; see `FrameOptions`.

        Returns:
            A new `Fit`, with the likelihood, residuals and forecasts of those data.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> fit.apply([900.0, 1100.0, 1000.0]).forecast(1).mean.round()
            array([960.])
        """
        state = self._state
        apply = (
            updating.apply if state.populations is None or state.panel.single else newcomers.apply
        )
        return Fit(apply(state, y, exog, frame))

    @checks_keywords
    def refit(self, *, progress: bool | None = None) -> "Fit":
        """New estimates on this fit's data, starting from the old, as after `append` or `apply`.

        Each series keeps its model, fixed values, transform, method and kind of covariance.
        It also keeps its Fourier terms and its outliers' times and kinds, and gets no new ones.
        A `population` is estimated again, from the series that this fit holds.

        Args:
            progress: Whether to show a bar. By default it appears once the work proves long.

        Returns:
            A new `Fit`.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> new = fit.append([700.0, 650.0]).refit()
            >>> print(fit.coef["ar1"].round(2), new.coef["ar1"].round(2))
            0.51 0.53
        """
        return Fit(refitting.refit(self._state, progress))

    @checks_keywords
    @on_host("jt.forecast of each past window, or calibrate before tracing")
    def calibrate(
        self,
        steps: int | None = None,
        *,
        origins: int = 48,
        refits: int = 4,
        progress: bool | None = None,
    ) -> "Fit":
        """A fit whose intervals are scaled, by horizon, by its own errors from past origins.

        Each error is that of estimates made before its origin, and each series uses only its
        own. Point forecasts stay as they are. The scales go with the fit through `save`,
        `append`, `apply` and `refit`. Shared and pooled parameters keep the population's values.

        Args:
            steps: The furthest horizon to measure; later ones take its scale. By default two
                seasons, and from 8 to 48.
            origins: The most origins to use, all in the later half of each series.
            refits: How many times to estimate the model again. Each serves a run of origins.
            progress: Whether to show a bar.

        Returns:
            A new `Fit`, with the same estimates.

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> calibrated = fit.calibrate(2, refits=1)
            >>> print(fit.forecast(2).stderr.round(), calibrated.forecast(2).stderr.round())
            [145. 163.] [135. 149.]
        """
        refit: calibration.Refit = partial(refitting.refit, progress=False, starts=1)
        if self._state.populations is not None:
            refit = newcomers.with_population_values
        return Fit(calibration.calibrate(self._state, refit, steps, origins, refits, progress))

    @checks_keywords
    @on_host("jax.tree.map on fit.params, to pick a series' own")
    def select(self, ids: Hashable | Iterable[Hashable]) -> "Fit":
        """Pick series out of a batch by id.

        Args:
            ids: One id, or a list of them. An integer is an id here, and not a position.

        Returns:
            The `Fit` of that series, or of a batch for a list.

        Examples:
            >>> import pandas as pd
            >>> import jaxts as jt
            >>> flow = jt.datasets.nile()["volume"]
            >>> fits = jt.fit(jt.ARIMA((1, 0, 0)), pd.DataFrame({"whole": flow, "half": flow / 2}))
            >>> print(fits.select("half").coef["mean"].round())
            460.0
        """
        return Fit(self._picker.by_id(ids))

    @checks_keywords
    def to_frame(self, by: str = "series") -> TidyFrame:
        """The estimates as a tidy frame.

        Args:
            by: "series" for a row for each, or "parameter" for one for each series and parameter.

        Returns:
            By series: the model, status, nobs, log-likelihood and criteria, and each estimate
            beside its standard error. By parameter: "parameter", "estimate" and "stderr".

        Examples:
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> table = fit.to_frame("parameter")
            >>> list(table["parameter"]), list(table.columns)
            (['ar1', 'mean', 'sigma2'], ['parameter', 'estimate', 'stderr'])
        """
        one_of("by", by, ("series", "parameter"))
        return (
            summaries.by_series(self._state)
            if by == "series"
            else summaries.by_parameter(self._state)
        )

    @checks_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its data and its labels to one .npz file, for `jt.load`.

        Args:
            path: The file to write. One that exists is replaced.

        Examples:
            >>> import tempfile
            >>> import jaxts as jt
            >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/nile.npz")
            ...     print(jt.load(f"{folder}/nile.npz").coef == fit.coef)
            True
        """
        saving.save(self._state, path)

    def __len__(self) -> int:
        if self._state.panel.single:
            raise TypeError("A fit of one series has no length.")
        return len(self._state.panel)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    @on_host("jax.tree.map on fit.params, to pick a series' own")
    def __getitem__(self, key: Any) -> "Fit":
        return Fit(self._picker.by_key(key))

    def __repr__(self) -> str:
        return str(summaries.brief(self._state))

    def __reduce__(self) -> tuple[type, tuple[FitState]]:
        return Fit, (replace(self._state, panel=self._state.panel.compact()),)

    def _coefficients(self) -> Coefficients:
        return inference.coefficients_of(self._state)

    @cached_property
    def _picker(self) -> Picker[FitState]:
        if self._state.panel.single:
            raise TypeError("A fit of one series has no others to pick from.")
        candidates = self._state.candidates
        begins = None if candidates is None else ragged.offsets(candidates.sizes)
        return Picker(self._state.panel, partial(self._state.take, candidate_begins=begins), "fit")

    def _by_name(self, values: np.ndarray) -> dict[str, PerSeries]:
        state = self._state
        values = np.where(state.present().T, values.T, np.nan).T
        return {name: state.shaped(values[:, i]) for i, name in enumerate(state.names)}

    def _transformed(self, values: Any, direction: Callable[[BoxCox, Floats], Floats]) -> LikeData:
        transform, panel = self._state.transform, self._state.panel
        differ = transform is not None and any(map(np.ndim, transform))

        def for_series(values: np.ndarray, series: np.ndarray | int) -> Floats:
            return values if transform is None else direction(of_series(transform, series), values)

        if needs_labels(values, panel, differ):
            return map_values(panel, values, for_series)
        values = values if holds_jax(values) else np.asarray(values, float)
        if transform is None:
            return values
        if differ and values.shape[:1] != (len(self),):
            raise ValueError(f"The {len(self)} series' transforms differ: pass a row for each.")
        return direction(along_first_axis(transform, values), values)[()]

    def _criterion(self, name: str) -> PerSeries:
        return self._state.shaped(self._state.criterion(name))

    def _over_time(self, values: np.ndarray, name: str) -> LikeData:
        return over_time(self._state.panel, values, name)
