"""`load`, which opens a saved fit or a saved ensemble."""

import os
from typing import Any

from jaxts.arguments import checks_keywords
from jaxts.fitting import saving
from jaxts.fitting.archives import read_archive
from jaxts.fitting.fit_result import Fit
from jaxts.selection import ensemble_files
from jaxts.selection.ensemble_result import Ensemble
from jaxts.selection.ensemble_state import EnsembleState


@checks_keywords
def load(path: str | os.PathLike[str]) -> Any:
    """Read what `Fit.save` or `Ensemble.save` wrote, in this release or any earlier one.

    Args:
        path: The .npz file. If the model is your own, define or import its class first.

    Returns:
        The `Fit` or the `Ensemble`, with its data and labels.

    Examples:
        >>> import tempfile
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), jt.datasets.nile()["volume"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/nile.npz")
        ...     loaded = jt.load(f"{folder}/nile.npz")
        >>> loaded.forecast(2).mean.round()
        array([829., 874.])
    """
    readers: dict[str, Any] = {
        saving.FORMAT: (saving.VERSION, saving.read_fit),
        ensemble_files.FORMAT: (ensemble_files.VERSION, ensemble_files.read),
    }
    state: Any = read_archive(path, readers)
    return Ensemble(state) if isinstance(state, EnsembleState) else Fit(state)
