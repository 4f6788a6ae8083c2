"""The README, the manual and the notebooks run as they are written."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot as plt
from nbclient import NotebookClient

import jaxts as jt

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def stem(path):
    return path.stem


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=stem)
def test_examples_run_and_fit(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(EXAMPLE.findall(page.read_text())), page.name, "exec"), names)
    plt.close("all")
    assert all(np.all(x.ok) for x in names.values() if isinstance(x, jt.Fit))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=stem)
def test_notebooks_run_and_draw(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600, startup_timeout=180).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("SeriesWarning" in output.get("text", "") for output in outputs)


def test_every_status_is_explained():
    page = (ROOT / "docs/statuses.md").read_text()
    listed = re.findall(r"^\| (\d+) \| `(.*?)` \|", page, re.MULTILINE)
    assert listed == [(str(int(status)), status.label) for status in jt.Status]


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs/reference.md").read_text()
    assert set(re.findall(r"^::: jaxts\.(\w+)$", page, re.MULTILINE)) == set(jt.__all__)


def test_the_map_names_every_folder_and_only_files_that_exist():
    page, source = (ROOT / "docs/development.md").read_text(), ROOT / "jaxts"
    assert all(f"`{folder.parent.name}`" in page for folder in source.glob("*/__init__.py"))
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert any(source.rglob(name)) or (ROOT / name).exists(), name


def test_no_two_source_files_share_a_name():
    names = [path.name for path in (ROOT / "jaxts").rglob("[!_]*.py")]
    assert len(set(names)) == len(names)
