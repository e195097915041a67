"""Keep batches where their steps run: in this process, on an executor, or on Dask's workers.

A plain executor has no memory, so a batch travels with each of its steps. On Dask it goes to a
worker once, and then only requests and replies travel. A batch's state follows from the requests so
far, so one that is lost is sent again with these.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, Future
from contextlib import closing, suppress
from functools import partial
from typing import Any

from cvxpop.decomposition.alone import Resources
from cvxpop.decomposition.batch import SubproblemBatch
from cvxpop.runtime.background import POLL_SECONDS, wait_for_any
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.executor import ordered_map, run_remotely

MOST_RESENDS = 3  # After so many losses, the batches stay in this process.

Step = Callable[[SubproblemBatch, Any, Deadline], Any]


class StoppedError(Exception):
    """This ends a decomposition whose solve has been stopped."""


class Residence:
    """This class runs a step on every batch."""

    def __init__(
        self, batches: list[SubproblemBatch], deadline: Deadline, resources: Resources
    ) -> None:
        self._batches, self._deadline, (threads, executor) = batches, deadline, resources
        self._threads, self._executor = min(threads, len(batches)), executor
        self._client = _dask_client(executor)
        self._log: list[
            tuple[Step, Sequence[Any]]
        ] = []  # the steps that only the workers have seen
        self._bundles: list[tuple[str, Any]] = []  # each one's worker and future
        self._losses = 0

    def run(self, step: Step, requests: Sequence[Any], deadline: Deadline) -> list[Any]:
        """Return each batch's reply. `deadline` cuts a step short, and the solve's own ends it."""
        self._log.append((step, requests))
        replies = None
        while replies is None and self._client is not None and not self._deadline.stopped():
            replies = self._on_dask(deadline)
        if replies is None:
            while self._log and not self._deadline.stopped():
                replies = self._travelling(*self._log.pop(0), deadline)
        if replies is None or self._deadline.stopped():
            raise StoppedError
        return replies

    def close(self) -> None:
        """Free the workers' memory."""
        with suppress(Exception):  # the client may be closed
            if self._bundles:
                self._client.cancel([future for _, future in self._bundles])
        self._bundles = []

    def _travelling(self, step: Step, requests: Sequence[Any], deadline: Deadline) -> list[Any]:
        work = partial(_step_of_copy, step), zip(self._batches, requests), deadline
        with closing(ordered_map(*work, self._threads, self._executor)) as results:
            self._batches, replies = map(list, zip(*results))
        return replies

    def _on_dask(self, deadline: Deadline) -> list[Any] | None:
        """Run the last step of the log, or return None if a worker has failed."""
        try:
            first = len(self._log) - 1 if self._bundles else 0
            self._bundles = self._bundles or self._send()
            count, replies, futures = len(self._bundles), [None] * len(self._batches), []
            for k, (worker, bundle) in enumerate(self._bundles):
                steps = [(step, requests[k::count]) for step, requests in self._log[first:]]
                task = partial(_advance, first, steps, deadline.remaining(), time.time())
                place = {"workers": [worker], "allow_other_workers": True}
                futures.append(self._client.submit(task, bundle, pure=False, **place))
            for k, some in enumerate(self._gather(futures)):
                replies[k::count] = some
        except (Exception, CancelledError):  # an error of the step itself comes again, here
            self.close()
            self._losses += 1
            if self._losses > MOST_RESENDS:
                self._client = self._executor = None
            return None
        return replies

    def _send(self) -> list[tuple[str, Any]]:
        """Deal the batches out to the threads of the workers."""
        allowed = getattr(self._executor, "_kwargs", {}).get("workers")
        threads = self._client.nthreads(allowed)
        places = [w for k in range(max(threads.values())) for w in threads if k < threads[w]]
        places = places[: len(self._batches)]
        bundles = (_Bundle(self._batches[k :: len(places)]) for k in range(len(places)))
        scatter = partial(self._client.scatter, hash=False, timeout=POLL_SECONDS)
        return [(w, scatter(bundle, workers=[w])) for w, bundle in zip(places, bundles)]

    def _gather(self, futures: list[Any]) -> list[Any]:
        for future in futures:
            ended: Future[Any] = Future()
            future.add_done_callback(ended.set_result)
            wait_for_any([ended], self._deadline)
            if not ended.done():
                raise StoppedError
        return self._client.gather(futures)


class _Bundle:
    """This holds the batches of one thread of a worker, and counts the steps that they took."""

    def __init__(self, batches: list[SubproblemBatch]) -> None:
        self.batches, self.steps = batches, 0


def _advance(
    first: int, steps: list[tuple[Step, Sequence[Any]]], seconds: float, now: float, bundle: _Bundle
) -> list[Any]:
    """Run steps on a worker, and return the replies to the last."""
    if bundle.steps != first:
        raise LookupError(
            "Dask has copied the batches to another worker, and they are out of date."
        )
    batches = bundle.batches
    for step, requests in steps:
        run = partial(
            run_remotely, partial(_step_of_copy, step), seconds=seconds, end=now + seconds
        )
        batches, replies = map(list, zip(*map(run, zip(batches, requests))))
    bundle.batches, bundle.steps = batches, first + len(steps)
    return replies


def _step_of_copy(
    step: Step, item: tuple[SubproblemBatch, Any], deadline: Deadline
) -> tuple[SubproblemBatch, Any]:
    """Step a copy of a batch, so that a task that runs twice does no harm."""
    batch = item[0].fork()
    return batch, step(batch, item[1], deadline)


def _dask_client(executor: Executor | None) -> Any:
    """Return the client behind a Dask executor, or None for any other. Dask has no public way."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "scatter") else None
