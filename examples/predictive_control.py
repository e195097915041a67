"""Bilinear model predictive control: cool a room by choosing the flow of cold air.

The heat removed is the flow times the temperature difference. The problem is built once. Each step
sets its Parameters, and one start from the last plan and its multipliers is enough.
"""

import cvxpy as cp
import numpy as np
from matplotlib import pyplot

import cvxpop  # noqa: F401

SUPPLY, COMFORT, HORIZON = 14.0, 24.0, 12  # degrees, degrees, half-hours


def next_temperature(room, flow, outside, times=np.multiply):
    return room + 0.1 * (outside - room) + 0.2 * times(flow, SUPPLY - room)


def main() -> tuple[np.ndarray, pyplot.Figure]:
    hours = np.arange(48 + HORIZON) / 2
    weather = 28 - 7 * np.cos(2 * np.pi * (hours - 3) / 24)
    tariff = np.where((hours >= 14) & (hours < 18), 4.0, 1.0)

    now, outside, price = cp.Parameter(), cp.Parameter(HORIZON), cp.Parameter(HORIZON, nonneg=True)
    room, flow = cp.Variable(HORIZON + 1), cp.Variable(HORIZON, bounds=[0, 1])
    dynamics = room[1:] == next_temperature(room[:-1], flow, outside, cp.multiply)
    fan_cost = price @ flow**3
    problem = cp.Problem(cp.Minimize(fan_cost), [room[0] == now, dynamics, room[1:] <= COMFORT])

    log, now.value = [], 23.0
    for k in range(48):
        outside.value, price.value = weather[k : k + HORIZON], tariff[k : k + HORIZON]
        problem.solve(method="admm4pop", best_of=1)
        log.append((now.value, flow.value[0], problem.solver_stats.solve_time))
        now.value = next_temperature(now.value, flow.value[0], weather[k])
    temperatures, flows, seconds = np.transpose(log)
    print(f"warmest {temperatures.max():.2f}, {1e3 * np.median(seconds):.1f} ms a step")

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
    top.plot(hours[:48], temperatures, label="room")
    top.plot(hours[:48], weather[:48], label="outside")
    top.axhline(COMFORT, color="0.5", linestyle=":", label="limit")
    top.set(ylabel="°C")
    top.legend(loc="upper left")
    bottom.step(hours[:48], flows, where="post")
    bottom.axvspan(14, 18, color="0.9", label="peak tariff")
    bottom.set(xlabel="hour", ylabel="air flow")
    bottom.legend(loc="upper left")
    return temperatures, figure


if __name__ == "__main__":
    main()
    pyplot.show()
