"""Each public atom and constraint of cvxpy is solved to its own value, or refused by name."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from tests.helpers import close

U, V = np.array([0.3, 0.8, 0.5]), np.array([0.9, -0.4, 0.2])
S, R = np.array([[0.5, 0.2], [0.2, 0.4]]), np.array([[0.7, -0.1], [-0.1, 0.3]])
H, Z = S + 0.1j * np.array([[0, 1], [-1, 0]]), U + 1j * V
CUBE = np.linspace(-0.5, 0.9, 12).reshape(2, 3, 2)


def each(names, *values, **options):
    """Calls of the named atoms. `held` makes a variable that is held at a value."""
    atoms = {name: getattr(cp, name, None) or getattr(cp.nlp, name) for name in names.split()}
    return {
        name: lambda held, atom=atom: atom(
            *(held(v) if isinstance(v, np.ndarray) else v for v in values), **options
        )
        for name, atom in atoms.items()
    }


REAL = {
    **each("abs conj cummax cumprod cumsum deep_flatten diff exp huber imag logistic max mean", V),
    **each("min neg norm norm1 norm2 norm_inf pos prod ptp real square squeeze std sum tv var", V),
    **each("sum_squares log_sum_exp log_normcdf log1p ceil floor sign length", V),
    **each("asinh atanh cos normcdf sin sinh tan tanh", V),
    **each("entr geo_mean harmonic_mean inv_pos inv_prod log loggamma sqrt", U),
    **each("one_minus_pos vec_to_upper_tri", U),
    **each("condition_number diag eye_minus_inv hermitian_wrap lambda_max lambda_min log_det", S),
    **each("mixed_norm normNuc pf_eigenvalue psd_wrap sigma_max symmetric_wrap tr_inv trace", S),
    **each("transpose upper_tri von_neumann_entr", S),
    **each("skew_symmetric_wrap", H.imag),
    **each("matmul maximum minimum multiply outer scalar_product vdot", U, V),
    **each("kl_div rel_entr diff_pos", U + 1, U[::-1]),
    **each("gen_lambda_max quantum_rel_entr", S, R),
    **each("matrix_frac", V[:2], S),
    **each("quad_over_lin", V, np.array(0.7)),
    **each("sum_largest sum_smallest", V, 2),
    **each("lambda_sum_largest lambda_sum_smallest", S, 1),
    **each("power pnorm", U, 1.7),
    **each("cvar", V, 0.5),
    **each("scalene", V, 2, 3),
    **each("resolvent", S, 2),
    **each("dotsort", V, [1, -2]),
    **each("dist_ratio", V, [1, 0, 0], [-1, 0, 0]),
    **each("vec", S, order="F"),
    **each("reshape", CUBE, (3, 4), order="C"),
    **each("broadcast_to", V, (2, 3)),
    **each("promote", np.array(0.7), (2, 3)),
    **each("moveaxis", CUBE, [0], [2]),
    **each("swapaxes", CUBE, 0, 1),
    **each("permute_dims", CUBE, [1, 2, 0]),
    **each("partial_trace partial_transpose", np.kron(S, R), (2, 2)),
    **each("quantum_cond_entr", S, [1, 2]),
    **each("einsum", "ij,jk->ik", S, R),
    "xexp": lambda held: cp.xexp(held(U, nonneg=True)),
    "conv": lambda held: cp.conv(U, held(V)),
    "convolve": lambda held: cp.convolve(U, held(V)),
    "kron": lambda held: cp.kron(S, held(R)),
    "gmatmul": lambda held: cp.gmatmul(S, held(S, pos=True)),
    "quad_form": lambda held: cp.quad_form(held(V[:2]), S - R),
    "perspective": lambda held: cp.perspective(cp.exp(held(U[0])), held(U[1], nonneg=True)),
    "bmat": lambda held: cp.bmat([[held(S), held(R)]]),
    **{
        name: lambda held, name=name: getattr(cp, name)([held(U), held(V)])
        for name in ("hstack", "vstack", "stack", "concatenate")
    },
}
COMPLEX = {
    **each("abs conj cumsum imag norm norm1 norm_inf real sum sum_squares", Z),
    **each("hermitian_wrap lambda_max lambda_min log_det normNuc psd_wrap sigma_max trace", H),
    **each("matmul multiply outer vdot", Z, Z[::-1]),
    **each("matrix_frac", Z[:2], H),
    **each("lambda_sum_largest", H, 1),
    "quad_form": lambda held: cp.quad_form(held(Z[:2]), H - R),
    "quad_form of a real vector": lambda held: cp.quad_form(held(V[:2]), H),
    "ratio": lambda held: held(Z) / held(Z[::-1]),
}
ALONG_AN_AXIS = {
    **each("cummax cumprod cumsum log_sum_exp max min norm1 norm_inf pnorm prod", CUBE, axis=1),
    **each("sum sum_squares", CUBE, axis=(0, 2)),
    **each("geo_mean", CUBE + 1, axis=0),
    **each("sum_largest", CUBE, 2, axis=1),
    **each("abs huber exp", CUBE),
    **each("matmul", CUBE, np.array([S, R])),
    **each("lambda_max", np.array([S, R])),
}
CALLS = REAL | {f"{name}, complex": call for name, call in COMPLEX.items()}
CALLS |= {f"{name}, 3 axes": call for name, call in ALONG_AN_AXIS.items()}
# Atoms for quasiconvex and geometric programs, which are refused on either side.
NEVER = "ceil floor sign length one_minus_pos diff_pos condition_number eye_minus_inv resolvent "
NEVER += "pf_eigenvalue gen_lambda_max dist_ratio gmatmul"


def test_the_sweep_has_every_public_atom():
    public = {
        name
        for name, value in vars(cp).items()
        if getattr(value, "__module__", "").startswith("cvxpy.atoms") and name[0].islower()
    }
    assert public | set(cp.nlp.__all__) <= set(REAL)


def solved(expression_of, sense, constraints):
    """Solve with a product on the side, which keeps the problem from a convex solver."""
    a, b = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[0, 3])
    problem = cp.Problem(sense(expression_of), [*constraints, a * b == 1])
    problem.solve(method="admm4pop", best_of=2, warm_start=False)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.filterwarnings("ignore:.*(deprecated|Explicitly invoking)")
@pytest.mark.parametrize("name", CALLS)
def test_atom(name):
    constraints = []

    def held(value, **attributes):
        if np.ndim(value) == 2 and np.array_equal(value, value.conj().T) and not attributes:
            attributes = {"hermitian" if np.iscomplexobj(value) else "symmetric": True}
        elif np.iscomplexobj(value):
            attributes = {"complex": True}
        variable = cp.Variable(np.shape(value), value=value, **attributes)
        constraints.append(variable == value)
        return variable

    expression = CALLS[name](held)
    if expression.is_complex():
        expression = cp.real(expression) + 2 * cp.imag(expression)
    weights = 1.0 + np.arange(expression.size).reshape(expression.shape)
    total, level = cp.sum(cp.multiply(weights, expression)), cp.Variable()
    expected, accepted = np.sum(weights * expression.value), 0
    for sense, side in ((cp.Minimize, total <= level), (cp.Maximize, total >= level)):
        try:
            assert solved(level, sense, [side, *constraints]) == close(expected, 1e-4)
            accepted += 1
        except cvxpop.NotPolynomialError as refusal:
            assert not side.is_dcp() and "constraint 0" in str(refusal)
    assert (accepted == 0) == (name in NEVER.split())


# Each constrains t, and gives the least t that it allows.
CONSTRAINTS = {
    "Equality": lambda t: (t == 2, 2),
    "Inequality": lambda t: (t >= 2, 2),
    "Zero": lambda t: (cp.Zero(t - 2), 2),
    "NonNeg": lambda t: (cp.NonNeg(t - 2), 2),
    "NonPos": lambda t: (cp.NonPos(2 - t), 2),
    "SOC": lambda t: (cp.SOC(t, cp.Constant([3, 4])), 5),
    "PSD": lambda t: (t * np.eye(2) >> S, np.linalg.eigvalsh(S)[1]),
    "ExpCone": lambda t: (cp.ExpCone(cp.Constant(1), cp.Constant(2), t), 2 * np.exp(0.5)),
    "PowCone3D": lambda t: (cp.PowCone3D(t, 1, 2, 0.25), 16),
    "PowCone3DApprox": lambda t: (cp.constraints.PowCone3DApprox(t, 1, 2, 0.25), 16),
    "PowConeND": lambda t: (cp.PowConeND(cp.hstack([t, 1, 4]), 2, [0.5, 0.25, 0.25]), 2),
    "FiniteSet": lambda t: (cp.FiniteSet(t, [5, 1.5, 3]), 1.5),
    "RelEntrConeQuad": lambda t: (
        cp.RelEntrConeQuad(cp.Constant(2), cp.Constant(1), t, 3, 3),
        2 * np.log(2),
    ),
    "OpRelEntrConeQuad": lambda t: (
        cp.OpRelEntrConeQuad(
            cp.Constant(2 * np.eye(2)), cp.Constant(np.eye(2)), t * np.eye(2), 2, 2
        ),
        2 * np.log(2),
    ),
    "SvecPSD": lambda t: (cp.constraints.SvecPSD(cp.hstack([t, 1, t]), 2), None),
}


def test_the_sweep_has_every_public_constraint():
    public = {name for name, value in vars(cp.constraints).items() if inspect.isclass(value)}
    assert public - {"Cone", "Constraint"} == set(CONSTRAINTS)


@pytest.mark.filterwarnings("ignore:(?s).*(Explicitly invoking|not symmetric)")
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint(name):
    t = cp.Variable()
    constraint, least = CONSTRAINTS[name](t)
    if least is None:  # its layout depends on the solver
        with pytest.raises(cvxpop.NotPolynomialError, match="svec_psd"):
            solved(t, cp.Minimize, [constraint])
    else:
        assert solved(t, cp.Minimize, [constraint]) == close(least, 1e-4)
