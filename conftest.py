"""Set-up shared by the tests and by the examples in docstrings, the README and the manual."""

import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # or ONNX Runtime reports each session to Microsoft


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pytest_collection_modifyitems(items):
    """Tests that can share joblib's processes run in a row, as each new one must import torch."""

    def place(item):
        mark = item.get_closest_marker("workers")
        return (0, *mark.args) if mark else (1,)

    items.sort(key=place)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that has been imported
