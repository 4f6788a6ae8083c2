"""A population's covariance from its scores, which holds where series share their shocks.

The sandwich is clustered by date, as Driscoll and Kraay's is, and by series too.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from jaxts.annotations import Floats
from jaxts.backend import on_numpy
from jaxts.inputs.groups import sums_by_group
from jaxts.inputs.panel import Panel
from jaxts.pooling.newton import inverse_hessian
from jaxts.pooling.roles import Pool


class Scores(NamedTuple):
    """A shard's sums, for each group.

    Attributes:
        of_series: The outer products of each series' whole score.
        of_terms: Those of each value's.
        keys: A group and a date.
        by_date: The sum of the scores there.
    """

    of_series: Annotated[np.ndarray, "group point point"]
    of_terms: Annotated[np.ndarray, "group point point"]
    keys: Annotated[np.ndarray, "entry 2"]
    by_date: Annotated[np.ndarray, "entry point"]

    @classmethod
    def of(
        cls,
        panel: Panel,
        whole: Annotated[Floats, "series point"],
        by_time: Annotated[np.ndarray, "position point"],
        group: np.ndarray,
        counts: np.ndarray,
        size: int,
    ) -> Self:
        """Those of the series that count, among `size` groups."""
        of_series = sums_by_group(whole[:, None] * whole[..., None], group, counts, size)
        is_used = np.repeat(counts, panel.widths) & (np.abs(by_time) > 0).any(axis=1)
        group = np.repeat(group, panel.widths)
        of_terms = [sums_by_group(by_time * x[:, None], group, is_used, size) for x in by_time.T]
        keys = np.column_stack([group, panel.dates()])[is_used]
        return cls(of_series, np.stack(of_terms, axis=1), *_by_key(keys, by_time[is_used]))


def covariance(
    pool: Pool, inverse: np.ndarray, parts: Sequence[Scores], counts: np.ndarray
) -> np.ndarray:
    """That of each group's point, given its inverse Hessian and its number of series."""
    of_series, of_terms = (np.sum([part[i] for part in parts], axis=0) for i in (0, 1))
    # What a series' values have in common, such as its draw of a pooled parameter. An estimate of
    # that can be negative, and is clipped in the coordinates where the Hessian is the identity.
    excess = of_series * (counts / np.maximum(counts - 1, 1))[:, None, None] - of_terms
    values, vectors = np.linalg.eigh(inverse)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(root.mT @ excess @ root))
    lasting = (root @ vectors * np.maximum(values, 0)[:, None]) @ (root @ vectors).mT
    if pool.plan.cov == "opg":
        middle: Any = inverse @ of_terms @ inverse + lasting * pool.pooled.any()
        with on_numpy():
            return np.asarray(inverse @ inverse_hessian(middle, 0 * middle[:, 0, 0])[0] @ inverse)
    keys, scores = _by_key(*(np.concatenate([part[i] for part in parts]) for i in (2, 3)))
    terms = scores[:, None] * scores[..., None], np.ones(len(keys))
    of_dates, dates = sums_by_group(terms, keys[:, 0], np.ones(len(keys), bool), counts.size)
    # Each coefficient takes a degree of freedom from the shocks that the series have in common.
    left = np.maximum(dates - (pool.own | pool.common)[pool.layout.coefficients].sum(), dates / 2)
    of_dates = of_dates * (dates / np.maximum(left, 1))[:, None, None]
    return np.asarray(inverse @ of_dates @ inverse + lasting)


def _by_key(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of a group and a date, and the sum of the rows for each."""
    dates, ranks = np.unique(keys[:, 1], return_inverse=True)
    numbers = keys[:, 0] * dates.size + ranks
    _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    return keys[firsts], sums_by_group(rows, places, np.ones(len(keys), bool), firsts.size)
