"""Time a call."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timed(NamedTuple):
    result: Any
    seconds: float


def timed(function: Callable, *args, **options) -> Timed:
    began = time.perf_counter()
    return Timed(function(*args, **options), time.perf_counter() - began)
