import shutil
import subprocess

import numpy as np
import pytest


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
