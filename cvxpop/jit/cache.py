"""This module guards numba's disk cache, so that a stale or damaged file costs only a compilation.

Each signature of a kernel gets its own index and data file, and a third file holds their checksum.
The files are checked as plain bytes before numba reads them, which works on any version of numba.
"""

import hashlib
import os
import sys
import threading
import zlib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from inspect import ismodule
from pathlib import Path
from typing import Any

import numba

_SOURCES = [each for each in files("cvxpop.jit").iterdir() if each.name.endswith(".py")]
# This identifies the compiler: numba's version and the source of this package.
_COMPILER = numba.__version__, sorted(zlib.crc32(each.read_bytes()) for each in _SOURCES)
_LOCK = threading.RLock()


@cache
def fingerprint(name: str) -> int:
    """Return a checksum of a module, and of the kernels and constants that it imports.

    numba itself only watches a kernel's own file.
    """
    module: Any = sys.modules[name]
    checksum = zlib.crc32(module.__loader__.get_data(module.__file__))
    for value in list(vars(module).values()):
        home = value.__name__ if ismodule(value) else ""
        home = getattr(value, "py_func", None) and value.__module__ or home
        if home.startswith("cvxpop.") and home != name:
            checksum = zlib.crc32(b"%d" % fingerprint(home), checksum)
        elif isinstance(value, (int, float)):
            checksum = zlib.crc32(repr(value).encode(), checksum)
    return checksum


def cached(dispatcher: Any, variant: str) -> Any:
    """Give a dispatcher a checked disk cache. Each `variant` of the compiler has its own files."""
    function, load_or_compile = dispatcher.py_func, dispatcher.compile
    source = _COMPILER, variant, function.__qualname__, fingerprint(function.__module__)

    def compile_checked(signature: Any) -> Any:
        with _LOCK:
            if getattr(signature, "args", signature) in dispatcher.signatures:
                return load_or_compile(signature)
            key = hashlib.sha256(f"{source}{signature}".encode()).hexdigest()[:16]
            function.__qualname__ = f"{function.__name__}_{key}"  # numba names the files after it.
            try:
                entry = _Entry(function)
                if not entry.is_intact():
                    entry.discard()
                dispatcher.enable_caching()
            except (RuntimeError, OSError, ValueError):  # No folder is usable.
                return load_or_compile(signature)
            try:
                compiled = load_or_compile(signature)
            except (OSError, ImportError, AttributeError):
                # The disk is full, or the files name a class that has moved. A bug raises again.
                with suppress(OSError):
                    entry.discard()
                compiled = load_or_compile(signature)
            if signature not in dispatcher.stats.cache_hits:
                with suppress(OSError):  # The next process then compiles again.
                    entry.record_checksum()
            return compiled

    dispatcher.compile = compile_checked
    return dispatcher


class _Entry:
    """An entry is the set of cache files that bear a function's present name."""

    def __init__(self, function: Any) -> None:
        self._name = function.__qualname__
        self._folder = Path(numba.njit(cache=True)(function).stats.cache_path)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._checksum_file = self._folder / f"{self._name}.crc"

    def is_intact(self) -> bool:
        try:
            return self._checksum_file.read_bytes() == self._checksum()
        except OSError:
            return False

    def discard(self) -> None:
        for path in *self._files(), self._checksum_file:
            path.unlink(missing_ok=True)

    def record_checksum(self) -> None:
        self._checksum_file.write_bytes(self._checksum())

    def _files(self) -> list[Path]:
        names = sorted(name for name in os.listdir(self._folder) if self._name in name)
        return [self._folder / name for name in names if name.endswith((".nbi", ".nbc"))]

    def _checksum(self) -> bytes:
        return repr([(path.name, zlib.crc32(path.read_bytes())) for path in self._files()]).encode()
