import errno
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import jax
import numpy as np
import optax
import pytest
from jax.experimental import serialize_executable
from numpy.testing import assert_array_equal

import jaxts as jt
from jaxts.backend import compiler
from jaxts.estimation.problem import Plan, Solver
from jaxts.execution import cache, compiling
from jaxts.filters.linalg import dot
from tests.compilations import compilations

pytestmark = pytest.mark.skipif(os.name != "posix", reason="tests owners and modes")
X = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    # The probes' answers are to be in memory, and not among this folder's entries.
    compiler.abilities()
    compiler.options(fused=False)
    monkeypatch.setattr(compiler, "_SAID", {})
    monkeypatch.setenv("JAXTS_CACHE_DIR", str(tmp_path / "kernels"))
    monkeypatch.setattr(compiling, "_in_memory", compiling.Executable)
    return tmp_path / "kernels"


def compiles(function=dot):
    """Whether a process with nothing in memory has to compile. The result must be right."""
    with compilations() as seen, jax.enable_x64(True):
        assert compiling.executable(function, (), (X, X))(X, X) == 5
    return bool(seen)


def only_entry(folder):
    assert compiles()
    (entry,) = folder.iterdir()
    return entry


def test_an_entry_is_private_and_is_used(folder):
    entry = only_entry(folder)
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, entry)] == [0o700, 0o600]
    assert not compiles() and jax.config.jax_compilation_cache_dir != str(folder)


def test_the_default_folder_and_no_folder(folder, monkeypatch):
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: folder)
    monkeypatch.setenv("JAXTS_CACHE_DIR", "")
    assert compiles() and compiles() and not folder.exists()
    monkeypatch.delenv("JAXTS_CACHE_DIR")
    assert only_entry(folder) and not compiles()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(cache, "_SOURCE", "edited"),
        lambda patch: patch.setattr(jax, "__version__", "9.9"),
        lambda patch: patch.setattr(cache.jaxlib, "__version__", "9.9"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(cache, "_processor", lambda: ("another",)),
    ],
)
def test_the_key_covers_what_makes_a_kernel(monkeypatch, change):
    before = cache.key_of((dot, 1))
    assert before == cache.key_of((dot, 1)) != cache.key_of((dot, 1.0))
    change(monkeypatch)
    assert cache.key_of((dot, 1)) != before


def test_a_users_code_is_never_kept(folder):
    assert compiles(lambda a, b: dot(a, b)) and compiles(wraps(dot)(lambda a, b: dot(a, b)))
    assert not list(folder.glob("*"))

    class Own(jt.ARIMA):
        pass

    model = jt.ARIMA((1, 0, 0))
    assert cache.key_of(Plan(model)) != cache.key_of(Plan(jt.ARIMA((2, 0, 0))))
    assert cache.key_of(Plan(model, penalty=only_entry)) is None
    assert cache.key_of(Plan(model, solver=Solver(optimizer=optax.adam(0.1)))) is None
    assert cache.key_of(Plan(Own((1, 0, 0)))) is None


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + x[100:]])
def test_a_damaged_entry_is_rebuilt(folder, damage):
    entry = only_entry(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_that_xla_refuses_is_rebuilt(folder, monkeypatch):
    only_entry(folder)
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_: 1 / 0)
    assert compiles()


def test_what_others_could_write_is_not_loaded(folder, monkeypatch):
    entry = only_entry(folder)
    entry.chmod(0o666)
    assert compiles() and not compiles()
    entry.rename(folder.parent / "elsewhere")
    entry.symlink_to(folder.parent / "elsewhere")
    assert compiles() and not compiles()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda patch, folder: folder.chmod(0o770), "others can write"),
        (lambda patch, _: patch.setattr(os, "geteuid", lambda: os.getuid() + 1), "another user's"),
        # As on Windows.
        (lambda patch, _: patch.delattr(os, "geteuid"), "outside your home"),
        (lambda patch, _: patch.setenv("JAXTS_CACHE_DIR", "~no-such-user/x"), "cannot be found"),
    ],
)
def test_a_folder_that_is_ignored_says_so_once(folder, monkeypatch, change, cause):
    monkeypatch.setenv("HOME", str(folder.parent / "home"))
    only_entry(folder)
    change(monkeypatch, folder)
    with pytest.warns(RuntimeWarning, match=cause) as said:
        assert compiles() and compiles()
    assert len(said) == 1


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("call", ["mkdir", "replace"])
def test_a_disk_that_takes_nothing_is_no_error(folder, monkeypatch, call, number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, call, fail)
    assert compiles() and compiles() and not list(folder.glob("*"))


def test_the_size_is_bounded_and_other_files_are_left(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.jaxts-kernel", (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    assert cache.read("a")
    cache.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_readers_never_see_part_of_a_write(folder):
    def write_and_read(number):
        cache.write("key", bytes([number]) * 200_000)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(x is not None and len(set(x)) == 1 for x in pool.map(write_and_read, range(60)))


def test_new_processes_share_the_kernels_and_get_the_same_numbers():
    script = """
import jaxts as jt
from tests.compilations import compilations
with compilations() as seen:
    fit = jt.fit(jt.ARIMA((2, 1, 1)), jt.datasets.nile()["volume"])
    str(fit.summary()), fit.forecast(3)
print(len(seen), *fit.cov.ravel())
"""
    expected = jt.fit(jt.ARIMA((2, 1, 1)), jt.datasets.nile()["volume"]).cov
    command = [sys.executable, "-c", script]
    for process in [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]:
        count, *cov = map(float, process.communicate()[0].split())
        assert count == 0
        assert_array_equal(cov, expected.ravel())


def test_a_kernel_from_jaxs_own_cache_does_not_spoil_this_one(folder):
    script = """
import os, shutil, jax, numpy as np
from jaxts.execution import compiling
from jaxts.filters.linalg import dot
compiling._in_memory, x = compiling.Executable, np.arange(3.0)
for run in range(3):
    with jax.enable_x64(True):
        print(compiling.executable(dot, (), (x, x))(x, x))
    if run == 0:
        shutil.rmtree(os.environ["JAXTS_CACHE_DIR"])
"""
    theirs = folder.parent / "jax"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(theirs),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings)
    assert output.split() == [b"5.0"] * 3 and any(theirs.iterdir())
