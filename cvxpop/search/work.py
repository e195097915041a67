"""Estimates of the time of a step, in nanoseconds. Unlike a clock they are the same in every run,
so decisions that rest on them keep the answer reproducible."""

from cvxpop.admm.kkt_step import Kkt
from cvxpop.admm.layout import Layout
from cvxpop.polish.newton import System
from cvxpop.qop.cones import PSD, Cones
from cvxpop.qop.flatten import Flat


def of_iteration(layout: Layout, kkt: Kkt | None) -> float:
    slots = layout.slots
    work = 100 + 5 * (slots.weight.size + slots.source.size) + 40 * slots.kind.size
    if kkt is None:
        return 4e4 + 200 * work + _of_cones(layout.splitting.cones)
    return work + 2 * kkt.pattern.indices.size + 4 * kkt.pattern.order.size


def of_finish(flat: Flat, system: System | None) -> float:
    work = 500 + 100 * flat.model.size + 20 * flat.model.tape.coef.size
    if system is None:
        return 8e5 + 100 * work + _of_cones(flat.model.cones)
    return work + 10 * system.pattern.indices.size + 0.3 * system.pattern.flops()


def _of_cones(cones: Cones) -> float:
    return float(sum(2e4 + (cone.kind == PSD) * cone.size**3 for cone in cones.cones))
