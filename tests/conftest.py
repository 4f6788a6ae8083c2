import gc
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from jaxts.execution import cache, compiling
from jaxts.execution.serial import SerialEngine

# Tests spend their time compiling, so ask XLA for little. Fused kernels set their own
# options, and are built just as they are for users.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
# The package is imported before this, though XLA has not yet read its flags.
cache._FIRST_FLAGS = os.environ.setdefault("XLA_FLAGS", FLAGS)
# A run starts from an empty cache, which its workers and their children inherit.
if "JAXTS_CACHE_DIR" not in os.environ:
    KERNELS = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JAXTS_CACHE_DIR"] = KERNELS.name
# JAX's traces are millions of objects that live on, and each full collection visits them all.
gc.set_threshold(20_000)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

CORE = {"filters", "models", "fast", "estimation", "pooling", "pure", "test_precision.py"}
DATA = Path(os.environ.get("JAXTS_BOOK_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


@pytest.fixture(scope="session")
def book():
    """Reads one of the textbooks' files, which may not be redistributed."""
    if not DATA.is_dir():
        pytest.skip("the textbooks' data are absent: set JAXTS_BOOK_DATA to their folder")

    def read(name, column=None):
        if column is None or isinstance(column, int):
            return pd.read_csv(DATA / name, sep=r"\s+", header=None)[column or 0].to_numpy()
        table = pd.read_csv(DATA / name, sep=r"\s+")
        return table if column is ... else table[column].to_numpy()

    return read


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    """A test takes the same paths whichever tests ran before it."""
    compiling._LOST.clear()
    monkeypatch.setattr(SerialEngine, "is_compiled", lambda *_: False)


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """The core's tests forbid implicit promotion, in every thread."""
    if request.path.relative_to(Path(__file__).parent).parts[0] not in CORE:
        yield
        return
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    yield
    jax.config.update("jax_numpy_rank_promotion", "allow")
    jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def r():
    """Runs R code on named vectors, and returns the numbers of its last expression."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is absent")

    def run(code, packages=(), **vectors):
        lines = [f"if (!suppressMessages(require({name}))) quit(status = 9)" for name in packages]
        for name, values in vectors.items():
            text = ",\n".join("NA" if np.isnan(x) else repr(float(x)) for x in values)
            lines.append(f"{name} <- c({text})")
        lines.append(f'cat(sprintf("%.17g", as.numeric(unlist({{{code}}}))))')
        done = subprocess.run(
            ["Rscript", "-"], input="\n".join(lines), text=True, capture_output=True
        )
        if done.returncode == 9:
            pytest.skip(f"R lacks one of {packages}")
        assert not done.returncode, done.stderr
        return np.array(done.stdout.split(), float)

    return run
