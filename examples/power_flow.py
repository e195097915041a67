"""AC optimal power flow on a made-up grid of five buses, in complex voltages.

The power that enters the grid at each bus is V * conj(Y @ V), which is not convex in V.
"""

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401

BASE = 100.0  # MVA; voltages and impedances are per unit
LINES = {  # between two buses: the impedance, and the rating in MVA
    (0, 1): (0.02 + 0.06j, 80),
    (0, 2): (0.08 + 0.24j, 60),
    (1, 2): (0.06 + 0.18j, 60),
    (1, 3): (0.06 + 0.18j, 60),
    (1, 4): (0.04 + 0.12j, 90),
    (2, 3): (0.01 + 0.03j, 60),
    (3, 4): (0.08 + 0.24j, 40),
}
LOAD = np.array([0, 20 + 10j, 45 + 15j, 40 + 5j, 60 + 10j])  # MW and MVAr
SITES = np.eye(5)[:, [0, 3]]  # of the two generators
LINEAR_COST, QUADRATIC_COST = np.array([14.0, 30.0]), np.array([0.01, 0.05])  # dollars an hour


def main() -> cp.Problem:
    starts, ends = np.array(list(LINES)).T
    impedance, rating = map(np.array, zip(*LINES.values()))
    incidence = np.eye(5)[starts] - np.eye(5)[ends]
    Y = incidence.T / impedance @ incidence

    V = cp.Variable(5, complex=True, name="V")
    P, Q = cp.Variable(2, bounds=[0, 150], name="P"), cp.Variable(2, bounds=[-60, 60])
    flow = BASE * cp.multiply(V[starts], cp.conj(incidence @ V / impedance))
    balance = BASE * cp.multiply(V, cp.conj(Y @ V)) + LOAD == SITES @ (P + 1j * Q)
    constraints = [balance, cp.abs(flow) <= rating.real, cp.abs(V) >= 0.95, cp.abs(V) <= 1.05]
    constraints += [cp.imag(V[0]) == 0, cp.real(V[0]) >= 0]  # angles count from bus 0
    problem = cp.Problem(cp.Minimize(LINEAR_COST @ P + QUADRATIC_COST @ P**2), constraints)
    problem.solve(method="admm4pop")

    print(f"{problem.value:.2f} dollars an hour, for {P.value.round(1)} MW")
    print(f"voltages {abs(V.value).round(3)}, line loading {(abs(flow.value) / rating).round(2)}")
    print(f"prices at the buses {balance.dual_value.real.round(2)} dollars a MWh")
    return problem


if __name__ == "__main__":
    main()
