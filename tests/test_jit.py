"""The kernels run with any installation, any state of their cache and any version of numba."""

import gc
import importlib.util
import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import cvxpop
from cvxpop.jit.kernels import USES_INTERNALS

PACKAGE = Path(cvxpop.__file__).parent
UNTESTED_NUMBA = "import numba; numba.__version__ = '0.999.0'\n"
TINY = """
import numba
from cvxpop.jit import callback, deferred
from cvxpop.jit import kernel
from cvxpop.jit import link

def square(x, n): return x[0] ** 2
def total(x, n): return numba.carray(x, n).sum()
def entry(x, n): return (x[0], x[1])[n]
{extra}
_call = deferred("tiny", "pi", square, total, entry, {fourth})

@kernel
def apply(k, x, n): return _call(k, (x, n))

@kernel
def twice(x): return 2 * x

def invert(key, x, order): return key / x
_invert = callback(invert)

@kernel
def through_python(x): return _invert(6, x, 0)

_apply, _twice = link(apply), link(twice)

@kernel
def outer(k, x, n):
    x[2] = _twice(_apply(k, x, n)) + _twice(1)
    return x[2]
"""
CHECK_TINY = """
import numpy as np, tiny
assert [tiny.outer(k, np.array([3.0, 4, 0]), 2) for k in (0, 1)] == [20, 16]
try:
    assert tiny.through_python(2.0) == 3 and not tiny.through_python(0.0)
except ZeroDivisionError:
    pass
try:
    tiny.outer(2, np.zeros(3), 2)
except IndexError:
    print(len(tiny.outer.stats.cache_hits))
"""
needs_stubs = pytest.mark.skipif(not USES_INTERNALS, reason="this numba makes ordinary calls")


def run_python(code, folder, **environment):
    command, env = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_it_solves_with_the_compiler_switched_off(tmp_path):
    code = """
import cvxpy as cp, cvxpop
x, n = cp.Variable(2, bounds=[-1, 2]), cp.Variable(2, integer=True, bounds=[0, 3])
for v, best in (x, -2), (n - 1, -2):
    problem = cp.Problem(cp.Minimize(v[0] * v[1]))
    assert abs(problem.solve(method="admm4pop", best_of=8, bound=True) - best) < 1e-6
"""
    run_python(code, tmp_path, NUMBA_DISABLE_JIT="1", PYTHONPATH=str(PACKAGE.parent))


@pytest.mark.parametrize("name", ["bundle.zip", "bundle.pyz"])
def test_a_kernel_runs_from_a_zip_archive(tmp_path, name):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for path in PACKAGE.rglob("*.py"):
            archive.write(path, path.relative_to(PACKAGE.parent))
    code = """
import cvxpop
assert "bundle" in cvxpop.__file__
a, b, c = cvxpop.project_bilinear(1.0, 2.0, 3.0)
assert abs(a * b - c) < 1e-9
"""
    run_python(code, tmp_path, PYTHONPATH=str(tmp_path / name), XDG_CACHE_HOME=str(tmp_path))


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the tiny kernels afresh, so that they know only what is on the disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load(extra="", fourth="square"):
        (tmp_path / "tiny.py").write_text(TINY.format(extra=extra, fourth=fourth))
        os.utime(tmp_path / "tiny.py", (1e9, 1e9))  # Older versions of numba go by the file's time.
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module

    return load


def compilations(tiny):
    """Check a kernel with two signatures and a deferred function, and count what that compiles."""
    with numba.core.event.install_recorder("numba:compile") as events:
        assert (tiny.twice(1.5), tiny.twice(4)) == (3, 8)
        assert tiny.apply(0, np.array([3.0]), 1) == 9
    return len(events.buffer)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 8] ^= 4
    path.write_bytes(data)


def copy_a_sibling(path):
    sibling = next(each for each in path.parent.glob("*twice*" + path.suffix) if each != path)
    path.write_bytes(sibling.read_bytes())


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:40]),
    "garbage": lambda path: path.write_bytes(bytes(range(256))),
    "flipped": flip_a_bit,
    "missing": Path.unlink,
    "another signature's": copy_a_sibling,
    "unreadable": lambda path: path.unlink() or path.symlink_to(path.name),
}


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc", "*.crc"])
def test_damaged_cache_files_cost_one_compilation(load, tmp_path, capfd, files):
    assert compilations(load())
    for name, damage in DAMAGES.items():
        for path in list(tmp_path.rglob(files)):
            damage(path)
        assert compilations(load()), name
        assert not compilations(load()), name
    assert capfd.readouterr() == ("", "")


def test_a_damaged_file_that_cannot_be_removed_is_not_read(load, tmp_path, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError

    compilations(load())
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"")
    monkeypatch.setattr(Path, "unlink", refuse)
    assert compilations(load())


def test_kernels_run_where_no_folder_is_writable(load, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert compilations(load())


@pytest.mark.parametrize("numba_version", ["", UNTESTED_NUMBA], ids=["installed", "untested"])
def test_new_processes_with_a_full_disk_then_an_empty_cache_then_a_filled_one(
    load, tmp_path, numba_version
):
    pytest.importorskip("resource")
    full = "import cvxpop, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    environment = {"PYTHONPATH": str(PACKAGE.parent), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    load()
    for disk, cache_hits in (full, "0\n"), ("", "0\n"), ("", "1\n"):
        assert run_python(numba_version + disk + CHECK_TINY, tmp_path, **environment) == cache_hits


def test_linked_calls_work_on_threads_and_from_python(load):
    tiny = load()
    with ThreadPoolExecutor(4) as pool:
        values = pool.map(lambda k: tiny.outer(k % 2, np.array([3.0, 4, 0]), 2), range(8))
    assert list(values) == [20, 16] * 4
    assert tiny._twice(2.5) == 5


def test_an_exception_in_a_deferred_function_stops_its_callers(load):
    x = np.array([3.0, 4, -1])
    with pytest.raises(IndexError):
        load().outer(2, x, 2)
    assert x[2] == -1


@needs_stubs
def test_a_deferred_function_that_does_not_compile_stops_its_callers(load):
    tiny, x = load("def broken(x, n): return x.nothing", "broken"), np.array([3.0, 4, -1])
    with pytest.raises(numba.TypingError, match="nothing"):
        tiny.outer(3, x, 2)
    assert x[2] == -1
    assert tiny.outer(0, x, 2) == 20


@needs_stubs
def test_compiling_leaves_the_garbage_collector_on_for_other_threads(load):
    tiny, seen = load(), []

    class Watcher(numba.core.event.Listener):
        on_start = on_end = lambda self, event: seen.append(gc.isenabled())

    with numba.core.event.install_listener("numba:run_pass", Watcher()):
        ThreadPoolExecutor(1).submit(tiny.twice, 1).result()
    assert seen and all(seen)
