"""This script times a split solve on one Dask worker and on two, and counts what travels.

python -m examples.benchmarks.split_workers [days]

The serial share is the processor time of the calling thread over that of a solve without workers.
"""

import pickle
import sys
import time

import numpy as np
from dask.distributed import Client

import cvxpop
from examples.benchmarks import split_models as models
from examples.benchmarks.clock import timed
from examples.dask_subproblems import build


def count_bytes(client: Client) -> dict[str, list]:
    """Return lists that grow by what the client scatters, sends with each task, and gets back."""
    sizes: dict[str, list] = {"data": [], "tasks": [], "replies": []}
    scatter, submit, gather = client.scatter, client.submit, client.gather

    def counted(kind, payload):
        sizes[kind].append(len(pickle.dumps(payload)))
        return payload

    client.scatter = lambda data, **options: scatter(counted("data", data), **options)
    client.submit = lambda task, *more, **options: submit(counted("tasks", task), *more, **options)
    client.gather = lambda futures: counted("replies", gather(futures))
    return sizes


def compare(name: str, new_problem, small_problem) -> None:
    cvxpop.solve(small_problem(), threads=1)
    began, problem = time.process_time(), new_problem()
    value, seconds = cvxpop.solve(problem, threads=1), time.process_time() - began
    print(
        f"{name}: {problem.solver_stats.extra_stats.subproblems} subproblems, {seconds:.1f} s here"
    )
    for workers in (1, 2):
        local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with Client(n_workers=workers, **local) as client:
            client.run(lambda: cvxpop.solve(small_problem(), threads=1))  # This loads the kernels.
            sizes, problem, began = count_bytes(client), new_problem(), time.thread_time()
            found, took = timed(cvxpop.solve, problem, threads=1, executor=client.get_executor())
            serial = (time.thread_time() - began) / seconds
            assert found == value
            print(f"  {workers} workers: {took:.1f} s, with a serial share of {serial:.1%}")
            if sizes["data"]:
                each = workers * np.median(sizes["tasks"]) + np.median(sizes["replies"])
                steps = len(sizes["replies"])
                print(
                    f"  {sum(sizes['data']):,} bytes once, and {each:,.0f} in each of {steps} steps"
                )


def main(days: int = 1000) -> None:
    compare("linked", lambda: build(days), lambda: build(12))
    tones = (lambda parts=parts: models.problem_of(models.tones, parts) for parts in (days, 5))
    compare("separate", *tones)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
