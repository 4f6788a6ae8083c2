"""A Dask frame gives the local result, however its rows fall into partitions."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxts as jt
from tests.oracles import arma_series

AR1, SIZE = jt.ARIMA((1, 0, 0)), 120
DAYS = pd.date_range("2021-01-01", periods=SIZE)
FRAME = pd.DataFrame(
    {
        "unique_id": np.repeat(range(4), SIZE),
        "ds": np.tile(DAYS, 4),
        "y": np.concatenate([arma_series(i, SIZE, [0.6]) for i in range(4)]),
    }
)
# Read alone, these series' dates could be month-first.
MONTHLY = pd.date_range("2011", periods=SIZE, freq="MS").strftime("%d/%m/%Y")
HOURS = pd.date_range("2021-10-29", periods=SIZE, freq="h", tz="Europe/Berlin")
CASES = {
    "categorical integer ids": (FRAME.astype({"unique_id": "category"}), {}),
    "large ids": (FRAME.assign(unique_id=FRAME.unique_id.astype("uint64") + 2**63), {}),
    "two id columns": (FRAME.assign(shop="a"), {"id_col": ["shop", "unique_id"]}),
    "no times": (FRAME.sort_values("ds").drop(columns="ds"), {"freq": "rows"}),
    "labels": (FRAME.assign(ds=[f"t{-i}" for i in range(4 * SIZE)]), {"freq": "rows"}),
    "day-first": (FRAME.assign(ds=[*MONTHLY] * 3 + [*DAYS.strftime("%d/%m/%Y")]), {}),
    "a time zone": (FRAME.assign(ds=HOURS[FRAME.index % SIZE]), {}),
    "zeros": (FRAME.drop([5, 119, 238, 239]), {"absent": "zero"}),
    "levels": (FRAME.assign(promo=pd.Categorical(FRAME.index % 3)), {"exog": "promo"}),
    "a level with no values": (
        FRAME.assign(promo=pd.Categorical(FRAME.index % 3), y=FRAME.y.where(FRAME.index % 3 > 0)),
        {"exog": "promo"},
    ),
    "held by id": (FRAME, {"fixed": {"ar1": pd.Series({3: 0.3, 1: 0.1, 0: 0.0, 2: 0.2})}}),
    "held in order": (FRAME[::-1], {"fixed": {"ar1": [0.0, 0.1, 0.2, 0.3]}}),
    "a batch of starts": (FRAME, {"init": AR1.params(ar=np.full((4, 1), 0.5))}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_local_result(name):
    frame, options = CASES[name]
    future = {"promo": [1, 2]} if "exog" in options else None
    settings = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}
    with dask.config.set(settings | {"dataframe.convert-string": False}):
        lazy = jt.fit(AR1, dd.from_pandas(frame, 5, sort=False), cov=None, **options).persist()
        found = dask.compute(lazy.to_frame(), lazy.forecast(2, future, level=[0.5, 0.9]))
    local = jt.fit(AR1, frame, cov=None, **options)
    expected = local.to_frame(), local.forecast(2, future, level=[0.5, 0.9]).to_frame()
    for table, wanted in zip(found, expected, strict=True):
        assert_frame_equal(table.sort_values("unique_id", kind="stable", ignore_index=True), wanted)
