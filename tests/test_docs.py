import doctest
import re
import sys
from pathlib import Path

import pytest

import cvxpop
from cvxpop.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_blocks_run_and_their_assertions_hold(page):
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), {})


def test_the_readme_shows_the_example_that_it_runs(capsys):
    (shown,) = CODE.findall(PAGES[0].read_text("utf-8"))
    assert shown in (ROOT / "examples/first_model.py").read_text()
    exec(shown, {})
    assert f"# {capsys.readouterr().out}" in shown


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                assert f"#-{anchor}\n" in target.read_text("utf-8").lower().replace(" ", "-")


def test_the_readme_lists_every_page():
    for page in PAGES[1:]:
        assert f"]({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text("utf-8")


def test_the_pages_that_the_code_names_exist():
    for folder in "cvxpop", "examples", "tests":
        for module in (ROOT / folder).rglob("*.py"):
            for page in re.findall(r"docs/[\w/-]+\.md", module.read_text("utf-8")):
                assert (ROOT / page).exists(), (module.name, page)


def test_every_option_is_documented():
    for name in Settings._fields:
        assert f"`{name}`" in (ROOT / "docs/reference/options.md").read_text("utf-8")
        assert re.search(rf"\b{name}\b[\w, ]* : ", cvxpop.solve.__doc__)


@pytest.mark.parametrize("name", cvxpop.__all__)
def test_public_names_have_docstrings_whose_examples_hold(name):
    public = getattr(cvxpop, name)
    assert "---" in public.__doc__ or issubclass(public, Exception)
    for example in doctest.DocTestFinder().find(public, globs=vars(sys.modules[public.__module__])):
        assert doctest.DocTestRunner().run(example).failed == 0
