"""The ordered map on this thread, on threads, and on executors that fail."""

import itertools
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing

import pytest

from cvxpop.runtime.deadline import TIME_LIMIT, Deadline
from cvxpop.runtime.executor import ordered_map


def square(item, deadline):
    time.sleep(0.002 * (item % 3))
    return item * item


def until_stopped(item, deadline):
    while not deadline.stopped():
        time.sleep(0.001)
    return deadline.reason, threading.current_thread() is threading.main_thread()


@pytest.mark.parametrize("threads", [1, 3])
def test_results_come_in_order_with_few_items_drawn_ahead(threads):
    items = itertools.count()
    with closing(ordered_map(square, items, Deadline(None), threads, under_way=4)) as results:
        assert list(itertools.islice(results, 10)) == [k * k for k in range(10)]
    assert next(items) < 10 + 4


def test_what_a_closed_executor_refuses_is_run_here():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    assert list(ordered_map(square, range(4), Deadline(None), executor=pool)) == [0, 1, 4, 9]


def test_at_the_deadline_an_executors_tasks_are_cancelled_and_run_here():
    held = []

    class Silent(Executor):
        def submit(self, function, *arguments):
            held.append(Future())
            return held[-1]

    results = list(ordered_map(until_stopped, range(3), Deadline(0.2), executor=Silent()))
    assert results == [(TIME_LIMIT, True)] * 3
    assert len(held) == 3 and all(future.cancelled() for future in held)


def test_at_the_deadline_a_thread_still_hands_in_its_result():
    results = list(ordered_map(until_stopped, range(2), Deadline(0.2), threads=2))
    assert results == [(TIME_LIMIT, False)] * 2


def test_an_error_is_raised_and_ends_the_other_threads():
    def failing(item, deadline):
        return until_stopped(item, deadline) if item else 1 / item

    with pytest.raises(ZeroDivisionError):
        list(ordered_map(failing, range(3), Deadline(None), threads=3))
