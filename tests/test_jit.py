"""The kernels run however the package is installed, and whatever numba has dropped."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cvxpop
from cvxpop import jit
from cvxpop.jit import pipeline as jit_pipeline

PACKAGE = Path(cvxpop.__file__).parent


def run_python(code, folder, **environment):
    command, env = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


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


def test_the_private_parts_of_numba_are_in_use():
    """If this fails, a new numba has moved them, and compiling has become slower."""
    flags = {"_nrt", "no_cfunc_wrapper", "no_rewrites", "no_cpython_wrapper", "pipeline_class"}
    assert set(jit_pipeline.inner_options()) == flags


def test_kernels_compile_without_the_private_parts_of_numba(monkeypatch):
    monkeypatch.setattr(jit_pipeline, "_Compiler", object)
    monkeypatch.setattr(jit_pipeline, "_TargetOptions", None)
    assert jit_pipeline.inner_options() == {}

    @jit.inner
    def first(x):
        return x[0]

    assert first(np.array([3.0])) == 3
