import gzip
import itertools
import json

import numpy as np
import pytest
from dask.distributed import Client

from examples import (
    circle_packing,
    dask_starts,
    dask_subproblems,
    matrix_factorization,
    max_cut,
    output_feedback,
    pooling,
    power_control,
    power_flow,
    predictive_control,
    sparse_portfolio,
    system_identification,
    tuning_by_gradient,
)
from examples.benchmarks import instances, library, loop_models, loops, peers
from examples.paper import tables
from tests.helpers import close, report


def test_pooling_certifies_haverlys_optimum():
    problem = pooling.main()
    assert problem.value == close(400)
    assert report(problem).certified


def test_system_identification_removes_the_bias():
    found, biased = system_identification.main()
    assert found == close(system_identification.TRUE, 0.03)
    assert abs(biased - system_identification.TRUE).max() > 0.3


def test_predictive_control_uses_the_limit_and_keeps_it():
    temperatures, _ = predictive_control.main()
    assert temperatures.max() == close(predictive_control.COMFORT)


def test_matrix_factorization_recovers_the_spectra():
    found, _ = matrix_factorization.main()
    assert found == close(matrix_factorization.SPECTRA, 0.01)


def test_output_feedback_delivers_its_rate():
    rate, poles = output_feedback.main()
    assert 0.5 < rate <= -poles.real.max() + 1e-6


def test_gradient_descent_recovers_the_planners_weights():
    assert tuning_by_gradient.main() == close(tuning_by_gradient.TRUE_WEIGHTS, 1e-2)


def test_power_flow_prices_each_generators_bus_at_its_marginal_cost():
    problem = power_flow.main()
    P, prices = problem.var_dict["P"].value, problem.constraints[0].dual_value.real
    assert problem.status == "optimal" and 0 < P.sum() - power_flow.LOAD.real.sum() < 10
    assert prices @ power_flow.SITES == close(
        power_flow.LINEAR_COST + 2 * power_flow.QUADRATIC_COST * P
    )


def test_power_control_beats_every_point_of_a_grid():
    gain, levels = power_control.path_gains(5), power_control.MOST_POWER * np.linspace(0, 1, 9) ** 3
    power = levels[np.indices((9,) * 5).reshape(5, -1).T]
    signal = power * np.diag(gain)
    rates = np.log2(1 + signal / (power @ gain.T - signal + power_control.NOISE)).sum(axis=1)
    assert rates.max() - 1e-6 <= power_control.main(5).value <= 1.01 * rates.max()


def test_the_sparse_portfolio_is_the_best_of_all_choices():
    cov, weights = sparse_portfolio.covariance(20), sparse_portfolio.main(20, most_held=3)
    choices = map(list, itertools.combinations(range(20), 3))
    # The best choice without bounds on the weights happens to keep them.
    least = min(1 / np.linalg.inv(cov[np.ix_(c, c)]).sum() for c in choices)
    assert weights @ cov @ weights == close(least)


def test_max_cut_agrees_with_enumeration():
    problem, edges = max_cut.main(16)
    sides = np.arange(2**16)[:, None] >> np.arange(16) & 1
    best = np.sum(sides[:, edges[:, 0]] != sides[:, edges[:, 1]], axis=1).max()
    assert problem.value == best <= report(problem).bound <= best / 0.878


def test_circle_packing_finds_the_known_best_for_ten():
    assert circle_packing.main()[0] == close(0.1482043226)


def test_the_days_on_dask_need_the_rating_of_the_busiest(monkeypatch):
    on_threads = {"n_workers": 2, "processes": False, "dashboard_address": None}  # start sooner
    monkeypatch.setattr(dask_subproblems, "Client", lambda **options: Client(**on_threads))
    problem = dask_subproblems.main(days=8)
    power = problem.constraints[1].args[0].value
    assert report(problem).subproblems == 8
    assert problem.var_dict["rating"].value == close(power.max())


def test_dask_starts_find_the_icosahedron():
    golden = (1 + 5**0.5) / 2
    edge = 2 / np.hypot(1, golden)
    assert dask_starts.main() == close(30 / edge + 30 / (golden * edge) + 6 / 2)


@pytest.mark.filterwarnings("ignore:.*(relaxed variant|ADMM stopped|best point|stationary only)")
def test_the_papers_tables():
    first, second = tables.first_table(5), tables.second_table(2, 1, K=60)
    for name, most in {
        "ADMM4POP constrained": 6.5e-5,
        "ADMM4POP relaxed": 4.2e-4,
        "SDP, order 2": 1e-3,
    }.items():
        assert np.median(first[name][:, 0]) <= most
        assert second[name][:, :2].max() < 1e-2


def test_the_library_runner_judges_both_solvers_from_the_data(tmp_path):
    data = {
        "name": "box",
        "n": 2,
        "sense": "max",
        "lower": [0, 0],
        "upper": [None, 5],
        "integer": [],
    }
    row = {"terms": [[1, [0]], [1, [1]]], "lower": None, "upper": 4}
    data |= {"start": None, "objective": [[1, [0, 1]], [1, []]], "constraints": [row], "best": 5}
    (tmp_path / "box.json.gz").write_bytes(gzip.compress(json.dumps(data).encode()))
    (instance,) = instances.load_folder(tmp_path)
    assert library.run_cvxpop(instance)[:2] == library.run_ipopt(instance)[:2] == (True, True)
    assert [instance.judge(np.array(x)) for x in ([1.0, 1.0], [3.0, 3.0])] == [
        (True, False),
        (False, False),
    ]


def test_a_dense_box_qp_is_no_worse_than_ipopts_best_of_8():
    instance = instances.box_qp(40, 0)
    problem, x = instance.problem()
    value = problem.solve(method="admm4pop")
    for x.value in peers.ipopt_multistart(instance, 8, 60)[0]:
        assert value <= problem.objective.value + 1e-6


@pytest.mark.parametrize("make", [loop_models.reactor, loop_models.spectra])
def test_the_loops_are_one_model_to_all_solvers(make):
    assert not any(misses for _, misses in loops.compare(make(), solves=3).values())
