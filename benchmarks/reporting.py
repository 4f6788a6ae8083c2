"""Timing, and tables in Markdown."""

import time

import numpy as np


def median_seconds(function, repeats=5, warm=True):
    """The median time of calls, by default after one that warms up."""
    seconds = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[-repeats:]))


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )
