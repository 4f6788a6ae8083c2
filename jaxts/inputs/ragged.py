"""Index arithmetic for runs of unequal length that are stored end to end."""

import numpy as np


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where each run begins."""
    return np.cumsum(lengths) - lengths


def ranges(begins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(begin, begin + length) over the runs."""
    return np.repeat(begins - offsets(lengths), lengths) + np.arange(lengths.sum())


def ranks(lengths: np.ndarray) -> np.ndarray:
    """Each entry's position within its run."""
    return ranges(np.zeros_like(lengths), lengths)


def owners(lengths: np.ndarray) -> np.ndarray:
    """Each entry's run."""
    return np.repeat(np.arange(lengths.size), lengths)


def trim(
    values: np.ndarray, begins: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For windows of `values`: the leading NaN, the length without padding, and the non-NaN."""
    missing = np.isnan(values)
    if not missing.any():
        return np.zeros_like(widths), widths, widths
    # Stretches of numbers are few even where the numbers are many.
    edges = np.flatnonzero(np.diff(missing, prepend=True, append=True))
    opens, closes = np.append(edges[::2], values.size), np.append(edges[1::2], values.size)
    ends, before = begins + widths, offsets(closes - opens)

    def locate(position: np.ndarray, side: str) -> tuple[np.ndarray, np.ndarray]:
        stretch = np.minimum(np.searchsorted(closes, position, side), closes.size - 1)  # type: ignore[call-overload]
        return stretch, before[stretch] + np.maximum(position - opens[stretch], 0)

    first, skipped = locate(begins, "right")
    last, reached = locate(ends, "left")
    counts = reached - skipped
    start = np.maximum(opens[first], begins)
    stop = np.where(opens[last] < ends, ends, closes[last - 1])
    return np.where(counts > 0, start - begins, 0), np.where(counts > 0, stop - start, 0), counts


def gather(buffer: np.ndarray, begins: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The windows, end to end."""
    if np.array_equal(begins - begins[:1], offsets(widths)):
        return buffer[begins[:1].sum() :][: widths.sum()]
    return buffer[ranges(begins, widths)]


def join(*parts: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """Each run's window of every (buffer, begins, widths) in turn, end to end."""
    windows = [
        [
            buffer[begin:end]
            for begin, end in zip(begins.tolist(), (begins + widths).tolist(), strict=True)
        ]
        for buffer, begins, widths in parts
    ]
    return np.concatenate([window for run in zip(*windows, strict=True) for window in run])


def shrink(buffer: np.ndarray, begins: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """A smaller buffer for the windows. Those that overlap go on sharing."""
    low, high = (begins.min(), (begins + widths).max()) if begins.size else (0, 0)
    if high - low <= widths.sum():
        return buffer[low:high], begins - low
    return gather(buffer, begins, widths), offsets(widths)
