"""Ids and times come back in the type that they came in, from a saved file too."""

import json
from dataclasses import replace
from datetime import date, timedelta, timezone
from decimal import Decimal
from importlib.metadata import version
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxts as jt
from jaxts.fitting import saved_labels
from jaxts.inputs.labelling import future_axis, over_time, tidy
from jaxts.inputs.reading import read


def with_and_without_saving(frame, **options):
    panel = read(frame, None, options)
    header, arrays = saved_labels.to_saved(panel.labels)
    return panel, replace(
        panel, labels=saved_labels.from_saved(json.loads(json.dumps(header)), arrays)
    )


def long_frame(ids):
    rows = ids.repeat(4).reset_index(drop=True)
    return pd.DataFrame({"unique_id": rows, "ds": np.tile(range(4), len(ids)), "y": 1.0})


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series([5, 2**63 + 5, 2**63 + 6], dtype="uint64"),
        pd.Series([5, 2**63 + 5, 2**63 + 6], dtype="UInt64"),
        pd.Series([-(2**63), 2**53 + 1, 2**63 - 1]),
        pd.Series([5, 2**70, 2**70 + 1], dtype=object),
        *(pd.Series([1, 2], dtype=x) for x in ("int8", "Int32", "float32", "int16[pyarrow]")),
        *(pd.Series(["007", "7"], dtype=x) for x in (object, "str", "string", "utf8[pyarrow]")),
        pd.Series([False, True]),
        pd.Series(pd.Categorical([3, 10], [10, 7, 3], ordered=True)),
        pd.Series(["a", "b"], dtype="category"),
        pd.Series(pd.date_range("2020", periods=2, tz="Asia/Tokyo")),
        pd.Series(pd.period_range("2020", periods=2, freq="Q")),
        pd.Series([date(2020, 1, 1), date(2020, 1, 2)]),
        pd.Series([UUID(int=1), UUID(int=2)]),
        pd.Series([Decimal("1.10"), Decimal("2")]),
        pd.Series([b"a", b"b\0"]),
        pd.Series(["x", 1], dtype=object),
    ],
    ids=lambda ids: f"{ids.dtype}-{type(ids[0]).__name__}",
)
def test_pandas_ids(ids):
    frame = long_frame(ids)
    for panel in with_and_without_saving(frame):
        assert_frame_equal(over_time(panel, panel.values, "y"), frame, check_exact=True)


@pytest.mark.parametrize(
    "ids",
    [
        pl.Series([5, 2**63 + 5, 2**63 + 6], dtype=pl.UInt64),
        pl.Series([1, 2], dtype=pl.Int16),
        pl.Series(["a", "b"], dtype=pl.Categorical),
        pl.Series(["a", "b"], dtype=pl.Enum(["b", "c", "a"])),
        pl.Series([date(2020, 1, 1), date(2020, 1, 2)]),
        pl.Series([False, True]),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_polars_ids(ids):
    rows = np.repeat(range(len(ids)), 4)
    times = pl.Series(np.tile(range(4), len(ids)), dtype=pl.UInt8)
    frame = pl.DataFrame({"unique_id": ids[rows], "ds": times, "y": 1.0})
    for panel in with_and_without_saving(frame):
        found = over_time(panel, panel.values, "y")
        assert found.schema == frame.schema and found.equals(frame)


ZONES = [
    "Europe/Berlin",
    "UTC",
    "-03:30",
    "Etc/GMT+5",
    ZoneInfo("America/Argentina/Buenos_Aires"),
    tz.gettz("Europe/Berlin"),
    tz.tzutc(),
    timezone(timedelta(hours=2)),
]


@pytest.mark.parametrize("freq", ["h", "D"])
@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_time_zones(zone, freq):
    if isinstance(zone, tz.tzfile) and pd.__version__ < "3" and version("python-dateutil") >= "4":
        pytest.skip("pandas 2 cannot use the zones of dateutil 4")
    times = pd.Series(pd.date_range("2021-10-29", periods=80, freq=freq, tz=zone, unit="ms"))
    frame = pd.DataFrame({"unique_id": 1, "ds": times[:40], "y": 1.0})
    panel, loaded = with_and_without_saving(frame)
    found = tidy(panel, {}, future_axis(panel, 40)).ds
    assert_series_equal(found, times[40:], check_index=False, check_names=False)
    assert tidy(loaded, {}, future_axis(loaded, 40)).ds.tolist() == times[40:].tolist()


HOURS = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Berlin", unit="s")
DAYS = pd.date_range("2021-10-30", periods=60)


@pytest.mark.parametrize(
    "times",
    [
        pd.Series(HOURS),
        pd.Series(HOURS, dtype=pd.ArrowDtype(pa.timestamp("s", "Europe/Berlin"))),
        pd.Series(DAYS, dtype="timestamp[ms][pyarrow]"),
        pd.Series(DAYS.date, dtype="date32[pyarrow]"),
        pd.Series(DAYS.date),
        pd.Series(DAYS.to_period("D")),
        pd.Series(DAYS - DAYS[0]),
        pd.Series(DAYS - DAYS[0], dtype="duration[ms][pyarrow]"),
        pd.Series(range(60), dtype="UInt16"),
        pd.Series(np.arange(1900.0, 1960)),
    ],
    ids=lambda times: str(times.dtype),
)
def test_types_of_times(times):
    frame = pd.DataFrame({"unique_id": 1, "ds": times, "y": 1.0})
    for panel in with_and_without_saving(frame):
        assert_frame_equal(over_time(panel, panel.values, "y"), frame)
    if not isinstance(times.dtype, pd.PeriodDtype):
        for panel in with_and_without_saving(pl.from_pandas(frame)):
            assert over_time(panel, panel.values, "y").schema == pl.from_pandas(frame).schema


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_several_id_columns(convert):
    keys = pd.MultiIndex.from_product([["a", "b"], np.int32([2, 10]), range(4)])
    frame = keys.to_frame(False, ["shop", "item", "ds"]).assign(y=np.arange(16.0))[:-4]
    for panel in with_and_without_saving(convert(frame[::-1]), id_col=["shop", "item"]):
        assert panel.ids.tolist() == [("a", 2), ("a", 10), ("b", 2)]
        assert over_time(panel, panel.values, "y").equals(convert(frame))
    for levels in (["shop", "item", "ds"], ["ds", "shop", "item"]):
        assert_frame_equal(
            jt.lag(frame.set_index(levels).y, 0), frame.rename(columns={"y": "lag0"})
        )
