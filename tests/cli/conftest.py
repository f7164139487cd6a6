"""The command in this process, and a model that it has fitted."""

import contextlib
import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from skdgp._cli import main


def _run(*words):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([*map(str, words)])
    return SimpleNamespace(status=status, out=out.buffer.getvalue().decode(), err=err.getvalue())


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def skdgp():
    def skdgp(*words):
        result = _run(*words)
        assert result.status == 0, result.err
        return result

    return skdgp


@pytest.fixture
def refusal():
    """The last line, which alone may tell of an error."""

    def refusal(*words, status=None):
        result = _run(*words)
        assert result.status == status if status else result.status in (1, 2), result.err
        *before, last = result.err.splitlines()
        assert last.startswith("skdgp: ")
        assert not any(line.startswith(("skdgp: ", "Traceback")) for line in before)
        return last

    return refusal


@pytest.fixture(scope="session")
def beams(tmp_path_factory):
    """stress = sin(load), plus 1 for the code 1 and not for 007. The last three runs failed."""
    folder, load = tmp_path_factory.mktemp("beams"), np.linspace(-1, 2, 21)
    runs = pd.DataFrame({"run_id": range(21), "load": load, "code": ["007", "1", "1"] * 7})
    runs["stress"] = (np.sin(load) + (runs.code == "1")).where(load < 1.6)
    runs.to_csv(folder / "runs.csv", sep=";", decimal=",", index=False)
    model = folder / "m.skops"
    fit = _run("fit", folder / "runs.csv", "--categorical", "code", "--model", model, "--no-scores")
    assert fit.status == 0, fit.err
    return SimpleNamespace(runs=folder / "runs.csv", model=model, out=fit.out, err=fit.err)
