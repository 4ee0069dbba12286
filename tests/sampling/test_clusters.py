"""Chains, folds, trees and lists of models on a Dask cluster on the loopback interface, and on pools of processes."""

import os
import signal
import time
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pandas as pd
import pytest
from support.oracles import quick
from support.same_fits import assert_same

import pyglmm
from pyglmm import PyglmmWarning
from pyglmm.sampling.run import driver

CHICKS = pyglmm.datasets.cross_fostering()[0]


def test_a_dask_cluster_gives_the_draws_of_a_local_run_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    species = pd.DataFrame({"animal": list("abcd") * 3, "y": range(12)})
    trees = ["((a:1,b:1):1,(c:1,d:1):1);", "((a:1,c:1):1,(b:1,d:1):1);"]
    models = {
        "dams": {"formula": "tarsus ~ sex + (1 | dam)", "data": CHICKS},
        "trees": {"formula": "y ~ (1 | animal)", "data": species, "pedigree": trees},
    }
    shared = {"nitt": 400, "thin": 2, "chains": 2, "seed": 1, "verbose": False}
    local, long = pyglmm.fit_all(models, **shared), models["dams"] | shared | {"nitt": 20_000}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        cluster.get_client() as client,
    ):
        for name, remote in pyglmm.fit_all(models, executor=client, **shared).items():
            assert_same(remote, local[name])
        folds = (local["dams"].kfold(2, executor=executor, verbose=False).pointwise for executor in (client, None))
        pd.testing.assert_frame_equal(*folds, check_exact=True)

        processes = client.run(os.getpid)
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(pyglmm.fit, **long, executor=client)
            while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                assert not running.done()
                time.sleep(0.005)
            os.kill(processes[busy[0]], signal.SIGKILL)
            assert_same(running.result(), pyglmm.fit(**long))


class Mortal:
    """An executor that breaks after so many tasks, as a pool of processes does when one is killed."""

    def __init__(self, tasks):
        self.tasks = tasks

    def submit(self, function, *arguments):
        future, self.tasks = Future(), self.tasks - 1
        if self.tasks < 0:
            future.set_exception(BrokenProcessPool("a worker died"))
        else:
            future.set_result(function(*arguments))
        return future


def test_a_broken_executor_leaves_the_draws_so_far_to_go_on_from(monkeypatch):
    monkeypatch.setattr(driver, "_LONGEST_FIRST_ROUND", 50)
    options = {"random": "dam", "nitt": None, "chains": 2}
    with pytest.warns(PyglmmWarning, match="executor failed.*a worker died.*50 draws"):
        part = quick("tarsus ~ sex", CHICKS, executor=Mortal(3), **options)
    assert not part.complete
    assert_same(part.extend(verbose=False), quick("tarsus ~ sex", CHICKS, **options))
    with pytest.raises(BrokenProcessPool):
        quick("tarsus ~ sex", CHICKS, executor=Mortal(0), **options)
