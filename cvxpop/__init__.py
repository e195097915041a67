"""cvxpop solves nonconvex CVXPY problems. Importing it registers ``method="admm4pop"``.

A problem may mix products, powers, ratios and smooth functions with any convex atom or cone, over
real, complex or integer variables.
"""

import cvxpy

from cvxpop.admm.projection import project_bilinear
from cvxpop.api.conflict import conflict
from cvxpop.api.many import solve_many
from cvxpop.api.queries import bound, is_pop, to_qop
from cvxpop.api.solve import solve
from cvxpop.derivatives.covariance import covariance
from cvxpop.derivatives.queries import backward, derivative
from cvxpop.errors import NotPolynomialError
from cvxpop.modeling.atoms import convolve, kron, polynomial
from cvxpop.modeling.bilinear import Bilinear
from cvxpop.modeling.compound_atoms import atan2, det, inv, power
from cvxpop.modeling.curve_atom import interp
from cvxpop.modeling.function_atoms import acos, asin, atan, cosh, erf
from cvxpop.modeling.user_atom import elementwise
from cvxpop.plotting import plot_convergence
from cvxpop.report import Report

__all__ = [
    "Bilinear",
    "NotPolynomialError",
    "Report",
    "acos",
    "asin",
    "atan",
    "atan2",
    "backward",
    "bound",
    "conflict",
    "convolve",
    "cosh",
    "covariance",
    "derivative",
    "det",
    "elementwise",
    "erf",
    "interp",
    "inv",
    "is_pop",
    "kron",
    "plot_convergence",
    "polynomial",
    "power",
    "project_bilinear",
    "solve",
    "solve_many",
    "to_qop",
]

cvxpy.Problem.register_solve("admm4pop", solve)
