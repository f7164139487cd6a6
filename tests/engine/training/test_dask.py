"""joblib's Dask backend, on a cluster of one process with two threads on loopback."""

from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from joblib import parallel_backend
from numpy.testing import assert_array_equal
from small_models import PLAIN, QUERIES, cliff, deep, plain

from skdgp import FieldRegressor
from skdgp._engine.posteriors import prediction
from skdgp._engine.training import jobs

X, y = cliff()
Y = np.column_stack([y, X[:, 0] * X[:, 1], np.sin(4 * X[:, 0])])


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options |= {"threads_per_worker": 2, "local_directory": str(tmp_path_factory.mktemp("dask"))}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def on_the_cluster(client, work):
    """Its result, and the number of tasks that it ran there."""
    with get_task_stream(client) as tasks, parallel_backend("dask"):
        result = work()
    return result, len(tasks.data)


@pytest.mark.parametrize(
    "model",
    [deep(**PLAIN), FieldRegressor(plain(n_layers=1), n_components=2, random_state=0)],
    ids=["targets", "components"],
)
def test_a_fit_and_a_large_prediction_give_what_they_do_at_home(client, model):
    expected = model.fit(X, Y).predict(QUERIES, return_std=True)
    fitted, n_tasks = on_the_cluster(client, lambda: model.fit(X, Y))
    assert n_tasks >= 2
    assert_array_equal(fitted.predict(QUERIES, return_std=True), expected)

    rows = cliff(prediction.BLOCK_ROWS + 9, seed=2)[0]
    found, n_tasks = on_the_cluster(client, lambda: fitted.predict(rows))
    assert n_tasks >= 2
    assert_array_equal(found, fitted.predict(rows))


def test_a_job_there_starts_no_jobs_of_its_own(client):
    work = [jobs.Job("", partial(jobs.usable, 4))] * 2
    assert on_the_cluster(client, lambda: jobs.run(work, 2))[0] == [1, 1]
