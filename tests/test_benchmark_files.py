"""The runner's readers, on small files in the libraries' formats."""

import cmath
import gzip
import math

import numpy as np
import pytest

from examples.benchmarks import formats, instances, library
from tests.helpers import close

GAMS = """$offlisting
*  Solve m using MINLP maximizing objvar;
$ontext
Not a statement;
$offtext
Variables  x1,objvar,b3
          ,i4,x5;
Positive Variables x1;
Binary Variables b3; Integer Variables i4;
Equations  e1,e2,e3;

e1..  - (POWER(x1 - 1,3) + 2*sqr(x1 + i4)/4 - x5**2*(-1.5E-1)*
     b3) + 2*objvar =E= 6;
e2..  x1*i4 + 1 =L= 5;
e3..  - x5**2 =g= -9;

* set non default bounds
x1.up = 2; i4.up = 3; x5.lo = -inf; x5.l = .5; e2.m = 1;
$if set nostart $goto modeldef
$label modeldef
Model m / all /;
m.limrow=0; m.limcol=0;
$if NOT '%gams.u1%' == '' $include '%gams.u1%'
Solve m using %MINLP% maximizing objvar;
"""
GRAPH = "4 5\n1 2 1\n2 3 2\n3 4 1\n4 1 3\n1 3 -1\n"
CASE = """function mpc = two_buses
mpc.baseMVA = 100;
mpc.bus = [
  7 3 0 0 0 0 1 1 0 1 1 1.1 0.9;
  9 1 50 10 2 5 1 1 0 1 1 1.1 0.9;  % the load
];
mpc.gen = [
  7 0 0 90 -90 1 100 1 200 0;
  9 0 0 90 -90 1 100 0 200 0;
];
mpc.gencost = [2 0 0 3 0.01 10 5; 2 0 0 2 1 0 0];
mpc.branch = [
  7 9 0.02 0.1 0.04 150 0 0 0.95 3 1 -30 30;
];
"""


def written(folder, name, text):
    path = folder / name
    path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return path


@pytest.mark.parametrize("name", ["tiny.gms", "tiny.gms.gz"])
def test_gams(tmp_path, name):
    instance = instances.load(written(tmp_path, name, GAMS))
    assert (instance.name, instance.sign, instance.integer) == ("tiny", -1, [1, 2])
    assert instance.bounds.tolist() == [[0, 0, 0, -math.inf], [2, 1, 3, math.inf]]
    assert instance.limits.tolist() == [[-math.inf, -9], [4, math.inf]]
    assert instance.start.tolist() == [0, 0, 0, 0.5]
    x1, b3, i4, x5 = point = np.array([1.3, 1, 2, -2.5])
    objvar = (6 + (x1 - 1) ** 3 + (x1 + i4) ** 2 / 2 + 0.15 * x5**2 * b3) / 2
    assert instance.value(point) == close(-objvar, 1e-12)
    assert instance.value(point + [0, 0, 0, -1]) == math.inf


def test_a_bounded_objective_variable_stays(tmp_path):
    text = GAMS.replace("x1.up", "objvar.up = 4; x1.up")
    data = formats.read(written(tmp_path, "tiny.gms", text))
    assert (data["n"], data["objective"], len(data["constraints"])) == (5, [[1, [1]]], 3)


def test_gset(tmp_path):
    instance = instances.load(written(tmp_path, "G0", GRAPH))
    assert [-instance.value(np.array(x)) for x in ([1, 0, 1, 0], [1, 0, 0, 0])] == [7, 3]


def test_matpower_agrees_with_kirchhoffs_laws(tmp_path):
    """The load is set to what given voltages deliver through an ideal tap and a pi section."""
    near, far = 1.02, cmath.rect(1.03, -0.1)
    inner = near / cmath.rect(0.95, math.radians(3))
    current = (inner - far) / (0.02 + 0.1j)
    sent = inner * (current + 0.02j * inner).conjugate()
    returned = far * (-current + 0.02j * far).conjugate()
    load = 100 * (-returned - far * ((0.02 + 0.05j) * far).conjugate())
    text = CASE.replace("50 10", f"{load.real} {load.imag}")
    instance = instances.load(written(tmp_path, "case.m", text))
    point = np.array([near, far, sent, sent, returned]).view(float)
    megawatts = 100 * sent.real
    assert instance.value(point) == close(0.01 * megawatts**2 + 10 * megawatts + 5, 1e-12)
    narrow = instances.load(written(tmp_path, "case.m", text.replace("-30 30", "-30 5")))
    assert narrow.value(point) == math.inf


@pytest.mark.parametrize(
    ("name", "text", "error"),
    [
        ("a.gms", GAMS.replace("x1*i4", "log(x1)"), "line 14: the argument of log holds a var"),
        ("a.gms", GAMS.replace("x1*i4", "sin(x1)"), "line 14: sin is no polynomial"),
        ("a.gms", GAMS.replace("x1*i4", "1/i4"), "line 14: a divisor holds a variable"),
        ("a.gms", GAMS.replace("x1*i4", "x1**0.5"), "line 14: the base of the power 0.5"),
        ("a.gms", GAMS.replace("b3) +", "b9) +"), "line 13: .* found 'b9'"),
        ("a.gms", GAMS.replace("Binary", "SOS1"), "line 9: sos1 variables are not read"),
        ("a.gms", GAMS[: GAMS.index("=L=")], "line 14: the file ends within"),
        ("a.gms", GAMS[: GAMS.rindex("Solve")], "line 22: .* without a Solve"),
        ("a.txt", GRAPH.replace("3 4 1", "3 5 1"), "line 4: expected two nodes from 1 to 4"),
        ("a.txt", GRAPH.replace("4 5", "4 6"), "line 6: there are 5 edges"),
        ("a.txt", "", "line 1: expected the numbers"),
        ("a.m", CASE.replace("7 9 0.02", "7 8 0.02"), "line 13: there is no bus 8"),
        ("a.m", CASE.replace("50 10", "5O 10"), "line 5: expected a number, and found '5O'"),
        ("a.m", CASE.replace(" -30 30", ""), "line 13: .* needs 13 columns"),
        ("a.m", CASE.replace("[2 0 0", "[1 0 0"), "line 11: expected model 2"),
        ("a.m", CASE[:-3], "line 13: mpc.branch was not closed"),
        ("a.json", '{"n": 1,\n oops}', "line 2"),
    ],
    ids=lambda value: value if value.startswith(("a.", "line")) else "",
)
def test_an_error_names_the_line(tmp_path, name, text, error):
    with pytest.raises(SystemExit, match=f"{name}, {error}"):
        library.main([str(written(tmp_path, name, text))])


def test_the_runner_takes_best_values_from_a_table(tmp_path, capsys):
    written(tmp_path, "G0.txt", GRAPH), written(tmp_path, "G1", GRAPH)
    table = written(tmp_path, "best.txt", "name, value\nG0, 7  # by enumeration\nG1 8\n")
    found = library.main([str(tmp_path), "--best", str(table), "--option", "best_of=4"])
    assert [(result.best, result.gap) for result in found["cvxpop"]] == [(True, 0), (False, 1 / 8)]
    assert "| cvxpop | 100.0% | 50.0% |" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="best.txt, line 2: expected a number"):
        library.main([str(tmp_path), "--best", str(written(tmp_path, "best.txt", "G0 7\nG1 x"))])


@pytest.mark.parametrize("peer", ["ipopt", "scip", "bonmin"])
def test_a_peer_and_other_units_reach_the_same_value(tmp_path, peer):
    pytest.importorskip("pyscipopt" if peer == "scip" else "casadi")
    path = written(tmp_path, "case.m", CASE)
    (ours,), (theirs,) = library.main([str(path), "--peers", peer, "--units", "1"]).values()
    assert ours.best and theirs.best
    assert theirs.certified == (peer == "scip")
