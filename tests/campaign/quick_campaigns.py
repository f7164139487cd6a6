"""Campaigns whose emulator costs next to nothing, and scripts in processes of their own."""

import json
import multiprocessing
import sys
from contextlib import contextmanager

import pytest
from simulators import SPACE
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from skdgp.campaign import Campaign, Minimize

WIDE = SPACE | {f"idle{j}": (0.0, 1.0) for j in range(40)}  # whose first 50 runs need no fit

linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, and looks at /proc")


def quick_gp(length=1.0):
    return GaussianProcessRegressor(RBF(length), alpha=1e-8, optimizer=None, normalize_y=True)


def quick(space=SPACE, goal=Minimize(), **options):  # noqa: B008
    return Campaign(space, goal, **{"estimator": quick_gp(), "random_state": 0} | options)


def entries(path):
    """The whole lines below a journal's header."""
    return [json.loads(line) for line in path.read_bytes().split(b"\n")[1:-1]]


@contextmanager
def script(function, *args):
    process = multiprocessing.get_context("fork").Process(target=function, args=args)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()
