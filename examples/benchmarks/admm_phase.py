"""What ADMM adds to the polish on the paper's experiments, from one drawn start.

python -m examples.benchmarks.admm_phase
"""

import warnings

import numpy as np

import cvxpop  # noqa: F401
from examples.paper import models


def first(seed: int, **options) -> tuple[bool, int]:
    q = models.draw_q(np.random.default_rng(seed))
    problem, x = models.first_experiment(q)
    steps = _newton_steps(problem, seed=seed, **options)
    return np.allclose(x.value, models.first_minimizer(q), atol=1e-4), steps


def second(seed: int, **options) -> tuple[bool, int]:
    rng = np.random.default_rng(seed)
    truth = models.draw_system(rng)
    problem, alpha, beta = models.second_experiment(*models.simulate(*truth, 500, rng))
    steps = _newton_steps(problem, seed=seed, **options)
    return np.allclose([alpha.value, beta.value], truth, atol=0.01), steps


def _newton_steps(problem, **options) -> int:
    problem.solve(method="admm4pop", best_of=1, history=True, **options)
    return sum(row.stage == "polish" for row in problem.solver_stats.extra_stats.history)


def main(runs: int = 200) -> None:
    warnings.simplefilter("ignore")
    print("| experiment | ADMM | at the global minimum | mean Newton steps |\n|---|---|---|---|")
    for number, experiment in enumerate((first, second), 1):
        for name, options in {"as usual": {}, "one iteration": {"max_iter": 1}}.items():
            share, steps = np.mean([experiment(seed, **options) for seed in range(runs)], axis=0)
            print(f"| {number} | {name} | {share:.1%} | {steps:.1f} |")


if __name__ == "__main__":
    main()
