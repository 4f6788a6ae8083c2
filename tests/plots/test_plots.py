import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import arma_series

ARMA11 = jt.ARIMA((1, 0, 1))
Y = pd.Series(
    arma_series(0, 120, [0.7], [0.4]),
    pd.date_range("2000", periods=120, freq="MS"),
    name=r"$\bad{ or $x",
)


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_components_have_their_bands():
    fit = jt.fit(jt.Structural(), Y)
    parts = fit.components(filtered=True)
    (ax,) = jt.plots.components(parts, level=0.8)
    assert_allclose(ax.lines[-1].get_ydata(), parts.mean["level"])
    upper = parts.mean["level"] + 1.281552 * parts.stderr["level"]
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), upper.max(), 1e-6)
    assert jt.plots.components(fit)[0].get_title().startswith("Smoothed components of")
    with pytest.raises(ValueError, match="no component 'slope'"):
        jt.plots.components(fit, ["slope"])
    with pytest.raises(TypeError, match="has no components"):
        jt.plots.components(jt.fit(ARMA11, Y))


def test_correlations_draw_on_the_given_axes():
    _, (left, right) = pyplot.subplots(1, 2)
    assert jt.plots.acf(Y, 12, ax=left) is left and jt.plots.pacf(Y, 10, ax=right) is right
    assert_allclose(left.lines[-1].get_ydata(), jt.acf(Y, 12)[1:])
    assert_allclose(
        right.collections[0].get_paths()[0].vertices[:, 1].max(), 1.959964 / 120**0.5, rtol=1e-6
    )
    table = jt.eacf(Y, 2, 3)
    assert [
        text.get_text() for text in jt.plots.eacf(table).texts
    ] == table.symbols.ravel().tolist()


def test_pictures_of_a_fit():
    fit = jt.fit(ARMA11, Y)
    fan = jt.plots.forecast(fit, 3)
    assert_allclose(fan.lines[1].get_ydata(), fit.forecast(3).mean)
    assert fan.lines[1].get_xdata()[0] == np.datetime64("2010-01-01")
    assert fan.get_ylabel() == r"\$\bad{ or \$x"
    assert jt.plots.diagnostics(fit, 12)[3].lines[1].get_ydata()[-1] == pytest.approx(
        fit.ljung_box(12).pvalue
    )
    assert_allclose(
        [line.get_xdata()[0] for line in jt.plots.roots(fit).lines[-2:]],
        [fit.coef["ar1"], -fit.coef["ma1"]],
    )
    assert jt.plots.impulse_response(fit, 5).lines[-1].get_ydata()[1] == pytest.approx(
        fit.coef["ar1"] + fit.coef["ma1"]
    )
    parts = jt.hp_filter(Y)
    assert_allclose(jt.plots.decomposition(parts)[1].lines[1].get_ydata(), parts.cycle)


def test_batches():
    fit = jt.fit(ARMA11, [arma_series(i, 100, [0.5]) for i in range(9)])
    assert [sum(bar.get_height() for bar in ax.patches) for ax in jt.plots.estimates(fit)] == [
        9
    ] * 4
    with pytest.raises(ValueError, match=r"fit\[0\]"):
        jt.plots.forecast(fit, 3)


def test_a_batch_of_one_is_drawn_as_its_series():
    def drawn(y):
        fit = jt.fit(ARMA11, y)
        of_fit = "acf", "diagnostics", "impulse_response", "model_acf", "roots", "spectrum"
        axes = [getattr(jt.plots, name)(fit) for name in of_fit]
        axes += [getattr(jt.plots, name)(y) for name in ("acf", "pacf", "eacf", "spectrum")]
        axes += [
            jt.plots.ccf(y, y),
            jt.plots.decomposition(jt.hp_filter(y)),
            jt.plots.forecast(fit, 3),
            jt.plots.forecast(fit.predict(80, 89), actual=y),
            jt.plots.model_acf(jt.implied(fit), y=y),
            jt.plots.order_table(jt.order_table(y, 1, 0)),
        ]
        axes = np.hstack(axes)
        points = np.vstack([line.get_xydata() for ax in axes for line in ax.lines])
        texts = [text.get_text() for ax in axes for text in ax.texts]
        pyplot.close("all")
        return points, texts

    points, texts = drawn(pd.DataFrame({"unique_id": "a", "ds": Y.index, "y": Y.to_numpy()}))
    expected_points, expected_texts = drawn(Y)
    assert_allclose(points, expected_points, atol=1e-6)
    assert texts == expected_texts


def test_the_ccf_matches_its_series_by_time():
    later = Y.shift(2).iloc[10:]
    points = jt.plots.ccf(Y, later, 4).lines[-1]
    assert points.get_xdata()[np.argmax(points.get_ydata())] == -2
    assert_allclose(points.get_ydata(), jt.ccf(Y, later, 4))


def test_a_model_over_its_differenced_sample():
    x = arma_series(1, 120)
    y = Y.to_numpy().cumsum() + 3 * x
    fit = jt.fit(jt.ARIMA((1, 1, 0)), y, x)
    phi, changes = fit.coef["ar1"], np.diff(y - fit.coef["x1"] * x)
    for ax in (
        jt.plots.model_acf(fit, 6),
        jt.plots.model_acf(jt.implied(fit), 6, y=y - fit.coef["x1"] * x),
    ):
        assert_allclose(ax.lines[-2].get_ydata(), sm.tsa.acf(changes, nlags=6)[1:])
        assert_allclose(ax.lines[-1].get_ydata(), phi ** np.arange(1, 7))
    sample, model = jt.plots.spectrum(fit).lines
    assert_allclose(sample.get_ydata(), abs(np.fft.rfft(changes)[1:]) ** 2 / (2 * np.pi * 119))
    gain = 1 + phi**2 - 2 * phi * np.cos(model.get_xdata())
    assert_allclose(model.get_ydata(), fit.sigma2 / (2 * np.pi * gain))


def test_forecasts_against_what_happened():
    fit = jt.fit(ARMA11, Y[:100])
    ax = jt.plots.forecast(fit, 6, actual=Y[::-1], levels=[0.95, 0.8], history=10)
    observed, _, actual = ax.lines
    assert_allclose([*observed.get_ydata(), *actual.get_ydata()], Y[90:106])
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections[::2]]
    assert_allclose(tops, [fit.forecast(6, level=x).upper.max() for x in (0.95, 0.8)])
    inside = jt.plots.forecast(fit.predict(80, 89), history=5)
    assert inside.lines[0].get_xdata()[0] == Y.index[75]
    assert inside.lines[1].get_xdata()[0] == Y.index[80]
    plain = jt.plots.forecast(jt.fit(ARMA11, Y.to_numpy()), 2, actual=[1.0, 2.0])
    assert plain.lines[2].get_xydata().tolist() == [[120, 1], [121, 2]]


def test_backtests_and_order_tables():
    test = jt.backtest(ARMA11, Y, steps=3, origins=4)
    model, naive = jt.plots.backtest(test, "mae").lines
    assert_allclose(model.get_ydata(), abs(test.actual - test.mean).mean(axis=0))
    assert_allclose(naive.get_ydata(), abs(test.actual - test.naive).mean(axis=0))
    table = jt.order_table(Y, 2, 1)
    shown = [float(text.get_text()) for text in jt.plots.order_table(table, "bic").texts]
    assert_allclose(shown, (table.bic - table.bic.min()).ravel(), atol=0.05)
    pair = jt.order_table([Y.to_numpy(), arma_series(2, 100)], 1, 0)
    assert [text.get_text() for text in jt.plots.order_table(pair, "bic").texts] == ["1", "1"]


def test_the_diagnostics_have_a_histogram_and_still_take_four_axes():
    fit = jt.fit(ARMA11, Y)
    path, _, _, _ = jt.plots.diagnostics(fit)
    bars = path.figure.axes[4].patches
    assert bars[0].get_x() == pytest.approx(fit.standardized_residuals.min())
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1)
    assert len(jt.plots.diagnostics(fit, axes=pyplot.subplots(2, 2)[1])) == 4
    assert jt.plots.diagnostics(fit, axes=pyplot.subplots(5)[1])[4].patches


def test_every_plot_has_a_title_and_labelled_axes_and_compiles_nothing():
    y = Y.rename_axis(r"$\worse$")
    fit = jt.fit(ARMA11, y)
    arguments = {
        "volatility": [jt.fit(jt.GARCH(shocks="t"), arma_series(0, 400)), 5],
        "backtest": [jt.backtest(ARMA11, y, origins=2)],
        "ccf": [y, y],
        "components": [jt.fit(jt.Structural(slope=True), y)],
        "decomposition": [jt.hp_filter(y)],
        "estimates": [fit.apply([Y.to_numpy()] * 2)],
        "forecast": [fit, 1],
        "order_table": [jt.order_table(y, 1, 0)],
        "acf": [y],
        "pacf": [y],
    }
    arguments |= {"news_impact": arguments["volatility"][:1]}
    arguments |= {"risk": [jt.backtest(ARMA11, y.diff(), origins=2).risk()]}
    with compilations() as seen:
        for name in jt.plots.__all__:
            figure = np.ravel(getattr(jt.plots, name)(*arguments.get(name, [fit])))[0].figure
            for ax in (ax for ax in figure.axes if ax.get_label() != "<colorbar>"):
                assert ax.get_title() and ax.get_xlabel() and ax.get_ylabel(), name
    assert not seen
