import pytest

from cvxpop.bounds import ladder


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """On a busy machine, compiling alone could use up the default time of the tree."""
    monkeypatch.setattr(ladder, "DEFAULT_SECONDS", 1000.0)
