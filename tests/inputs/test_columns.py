import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxts.inputs.columns import encode


def test_a_long_shuffled_column_of_objects_is_encoded_row_by_row():
    labels = [f"series {i // 100}" if i % 1001 else None for i in range(250_000)]
    column = pd.Series(labels, dtype=object, name="id").sample(frac=1, random_state=0)
    codes, distinct = encode(nw.from_native(column, series_only=True))
    assert len(distinct) == 2500
    assert np.array([*distinct.to_list(), None], object)[codes].tolist() == column.tolist()
