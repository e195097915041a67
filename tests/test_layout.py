"""Imports run one way, and each name has one class."""

import ast
from collections import Counter
from pathlib import Path

import cvxpop

PACKAGE = Path(cvxpop.__file__).parent
MODULES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}
# Each imports only from those after it.
ORDER = ["__init__", "plotting", "derivatives", "api", "modeling", "decomposition", "solver"]
ORDER += ["search", "bounds", "admm", "polish", "nlp", "presolve", "convex", "model", "linalg"]
ORDER += ["runtime", "jit", "settings", "errors", "report"]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def rank(path):
    return ORDER.index(path.parts[0].removesuffix(".py"))


def test_each_folder_imports_only_from_those_below_it():
    upward = [
        (path.as_posix(), name)
        for path, tree in MODULES.items()
        for name in imported(tree)
        if name.startswith("cvxpop.") and ORDER.index(name.split(".")[1]) < rank(path)
    ]
    assert upward == []


def test_below_modeling_only_the_x_step_on_any_solver_knows_cvxpy():
    knowing = {
        path.as_posix()
        for path, tree in MODULES.items()
        if rank(path) > ORDER.index("modeling")
        and any(name.split(".")[0] == "cvxpy" for name in imported(tree))
    }
    assert knowing == {"admm/cvxpy_step.py"}


def test_at_most_six_modules_lie_at_the_top():
    assert len([path for path in MODULES if len(path.parts) == 1]) <= 1 + 6


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
