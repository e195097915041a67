"""The answer does not depend on where the subproblems run, nor on a worker's loss."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dask.distributed import Client

from cvxpop.decomposition import pieces, residence
from examples.benchmarks import split_models as models
from tests.helpers import report


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    monkeypatch.setattr(pieces, "GROUP_TERMS", 130)


def answer(model, **options):
    problem = models.problem_of(model, 8)
    problem.solve(method="admm4pop", best_of=2, **options)
    assert report(problem).subproblems == 8
    return np.concatenate([variable.value.ravel() for variable in problem.variables()]).tolist()


class Pickling(ThreadPoolExecutor):
    """This executor copies what it is given, as one with processes does, and loses some tasks."""

    count = 0

    def submit(self, *task):
        self.count += 1
        function, *arguments = pickle.loads(pickle.dumps(task))
        return super().submit(function if self.count % 7 else lambda *_: 1 / 0, *arguments)


@pytest.mark.parametrize("model", [models.pools, models.scenarios])
def test_threads_and_executors_give_the_same_answer(model):
    alone = answer(model, threads=1)
    assert answer(model, threads=3) == alone
    with Pickling(2) as executor:
        assert answer(model, executor=executor) == alone
    assert executor.count > 1


def test_dask_gets_the_data_once_and_again_only_after_a_loss(monkeypatch):
    alone, sent, send = answer(models.scenarios, threads=1), [], residence.Residence._send
    monkeypatch.setattr(residence.Residence, "_send", lambda self: sent.append(1) or send(self))
    local = {"processes": False, "dashboard_address": None, "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:

        def lose_a_worker(progress):
            if progress.stage == "subproblems" and progress.iteration == 3:
                assert len(sent) == 1
                client.sync(next(iter(client.cluster.workers.values())).close)

        executor = client.get_executor()
        assert answer(models.scenarios, executor=executor, callback=lose_a_worker) == alone
        assert len(sent) == 2
