import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxts as jt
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
