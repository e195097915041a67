"""Benchmark files that are damaged, oddly named or oddly written."""

import gzip

import pytest

from examples.benchmarks import formats

GRAPH = b"2 1\n1 2 1\n"
CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 50 0 0 0 1 1 0 1 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 100 1 100 0];
mpc.branch = [];
mpc.gencost = [2 0 0 2 1 0];
"""


def read(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return formats.read(folder / name)


@pytest.mark.parametrize("place", [0, 10, -5, -1])
def test_a_damaged_gzip_file_is_named(tmp_path, place):
    raw = bytearray(gzip.compress(GRAPH))
    raw[place] = 0xFF
    with pytest.raises(formats.FormatError, match="G1.gz"):
        read(tmp_path, "G1.gz", raw)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("G1.TXT", GRAPH),
        ("G1.Txt.GZ", gzip.compress(GRAPH, mtime=0)),
        ("G1", GRAPH.decode().encode("utf-16")),
    ],
    ids=["upper case", "zipped", "UTF-16"],
)
def test_the_case_of_an_ending_and_the_encoding_do_not_matter(tmp_path, name, content):
    found = read(tmp_path, name, content)
    assert (found["name"], found["n"]) == ("G1", 2) and formats.is_instance(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        CASE + "%{\nmpc.baseMVA = 10;\n%}\n",
        CASE + " %{\n%{\n%}\nmpc.baseMVA = 10;\n %} \n",
        "%{ only a line\n" + CASE,
        CASE + "% a page\fmpc.baseMVA = 10;\n",
        CASE.replace("10 -10", "10 ... the rest; follows\n-10"),
        "mpc.note = '5%; mpc.gen'; " + CASE.replace("\n", " "),
    ],
)
def test_matlabs_comments_and_line_breaks_do_not_change_a_case(tmp_path, text):
    assert read(tmp_path, "a.m", text) == read(tmp_path, "a.m", CASE)


@pytest.mark.parametrize(
    "text",
    [
        CASE + "%{\n",
        CASE.replace("100 0];", "100 0] * 2;"),
        CASE.replace("100 0];", "100 0]';"),
        CASE.replace("100 0];", "100 0]; mpc.gen(1, 9) = 5;"),
    ],
)
def test_a_case_that_would_be_misread_is_refused(tmp_path, text):
    with pytest.raises(formats.FormatError, match="not closed|only tables"):
        read(tmp_path, "a.m", text)
