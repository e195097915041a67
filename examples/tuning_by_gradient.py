"""Learn a planner's cost weights from its observed decisions, by gradient descent through solve.

A cart follows bilinear dynamics: its speed gains the throttle, and loses a share of itself to the
brake. The planner weighs the miss of a target profile against the use of throttle and of brake.
"""

import cvxpy as cp
import numpy as np

import cvxpop

TARGET = np.array([0.8, 2.0, 3.0, 2.5, 1.0, 0.5, 1.5, 0.5])
TRUE_WEIGHTS = np.array([0.4, 3.0])


def main(steps: int = 21, rate: float = 4.0) -> np.ndarray:
    speed = cp.Variable(TARGET.size + 1)
    throttle, brake = (cp.Variable(TARGET.size, bounds=[0, 1]) for _ in range(2))
    log_weights = cp.Parameter(2, value=np.log(TRUE_WEIGHTS))  # so that the weights stay positive
    effort = cp.hstack([cp.sum_squares(throttle), cp.sum_squares(brake)])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(speed[1:] - TARGET) + cp.exp(log_weights) @ effort),
        [speed[0] == 0, speed[1:] == cp.multiply(1 - brake, speed[:-1]) + throttle],
    )
    problem.solve(method="admm4pop")
    observed = speed.value

    log_weights.value = np.zeros(2)
    throttle.gradient = brake.gradient = 0.0  # the loss depends on the speeds alone
    for step in range(steps):
        problem.solve(method="admm4pop", best_of=1)  # goes on from the last solution
        speed.gradient = 2 * (speed.value - observed)
        cvxpop.backward(problem)
        log_weights.value = log_weights.value - rate * log_weights.gradient
        if step % 5 == 0:
            loss = np.sum((speed.value - observed) ** 2)
            print(f"step {step:2}: loss {loss:.1e}, weights {np.exp(log_weights.value).round(3)}")
    return np.exp(log_weights.value)


if __name__ == "__main__":
    main()
