"""Run cvxpop and its peers on instances of the public libraries, one core each.

python -m examples.benchmarks.library FOLDER_OR_FILE ... [options]
"""

import argparse
import ast
import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from examples.benchmarks import formats, peers, results
from examples.benchmarks.clock import timed
from examples.benchmarks.instances import Instance, box_qp, load, paths_in
from examples.benchmarks.results import Result, Table, judged

SECONDS = 20.0
IPOPT_STARTS = 8
PEERS = "ipopt", "scip", "bonmin", "dwave"
ADMM_ALONE = {"polish": False, "best_of": 1, "time_limit": 2.0}
ABLATION = {
    "Algorithm 1 as published": {"rho": 2, "scaling": False, **ADMM_ALONE},
    "with scaling and the penalty rule": ADMM_ALONE,
    "with the polish": {"best_of": 1},
    "with many starts (the default)": {},
    "one iteration of ADMM, one start": {"best_of": 1, "max_iter": 1},
    "one iteration of ADMM, many starts": {"max_iter": 1},
}
Solvers = dict[str, Callable[[Instance], Result]]


def run_cvxpop(instance: Instance, units: int | None = None, **options) -> Result:
    """With `units`, solve it in the units that this seed draws, and judge it in its own."""
    posed, unit, cost_unit = instance.in_other_units(units)
    problem, x = posed.problem()
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(
            problem.solve, method="admm4pop", **{"time_limit": SECONDS} | options
        ).seconds
    report, point = problem.solver_stats.extra_stats, None if x.value is None else x.value / unit
    bound = -math.inf if report.bound is None else report.bound / cost_unit
    result = judged(instance, point, seconds, bound=bound, certified=report.certified)
    is_false = point is None or (problem.status == "optimal" and not result.feasible)
    return result._replace(false_status=is_false)


def run_ipopt(instance: Instance, starts: int = IPOPT_STARTS, seconds: float = SECONDS) -> Result:
    points, spent = peers.ipopt_multistart(instance, starts, seconds)
    return judged(instance, min(points, key=instance.value, default=None), spent)


def run_scip(instance: Instance, seconds: float = SECONDS) -> Result:
    point, spent, bound, proven = peers.scip(instance, seconds)
    return judged(instance, point, spent, bound=bound, certified=proven)


def run_bonmin(instance: Instance, seconds: float = SECONDS) -> Result:
    return judged(instance, *peers.bonmin(instance, seconds))


def run_dwave(instance: Instance, seconds: float = SECONDS) -> Result:
    return judged(instance, *peers.dwave(instance, seconds))


def compare(instances: list[Instance], solvers: Solvers | None = None, show: bool = False) -> Table:
    """The solvers take turns, so that a noisy machine slows all alike.

    An instance without a known best value is given the best that any of them finds.
    """
    solvers = solvers or {"cvxpop": run_cvxpop, "Ipopt": run_ipopt}
    run_cvxpop(box_qp(20, 0), time_limit=None)
    for solve in solvers.values():  # compiles and loads
        solve(min(instances, key=lambda instance: instance.n))
    table: Table = {name: [] for name in solvers}
    for instance in instances:
        found = [solve(instance) for solve in solvers.values()]
        if math.isnan(instance.best):
            instance.best = min(result.value for result in found)
        for name, result in zip(solvers, found):
            table[name].append(result.against(instance.best))
        if show:
            cells = (f"{name} {_cell(instance, table[name][-1])}" for name in solvers)
            print(f"{instance.name:28} n={instance.n:<6}", *cells, sep=" | ", flush=True)
    return table


def _cell(instance: Instance, result: Result) -> str:
    found = f"{instance.sign * result.value:.8g}" if result.feasible else "no point"
    verdict = "best" if result.best else f"{result.gap:.2%} off" if result.feasible else ""
    claims = " certified" * result.certified + " FALSE" * result.is_false(instance.best)
    return f"{found:>14} {verdict:11} {1e3 * result.seconds:8.1f} ms{claims}"


def _option(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, and found {text!r}")
    try:
        return name, math.inf if value == "inf" else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("paths", type=Path, nargs="+", help="GAMS, MATPOWER, Gset or JSON files, or their folders")
    add("--best", type=Path, metavar="TABLE", help="two columns: names and best known values")
    add("--only", default="", metavar="REGEX", help="keep the instances whose names match")
    add("--max-n", type=int, default=10**9, help="leave out the instances with more variables")
    kinds = parser.add_mutually_exclusive_group().add_argument
    kinds("--integer", action="store_true", help="keep only the instances with integers")
    kinds("--continuous", action="store_true", help="keep only those without")
    add("--budget", type=float, default=SECONDS, help="seconds for a solver on an instance")
    add("--option", type=_option, action="append", default=[], help="NAME=VALUE for cvxpop")
    add("--bounds", action="store_true", help="short for --option bound=True")
    add("--units", type=int, metavar="SEED", help="give cvxpop the instances in random units")
    add("--ablation", action="store_true", help="cvxpop with parts switched off, and no peer")
    add("--peers", nargs="*", choices=PEERS, help="by default Ipopt, if there are no integers")
    add("--ipopt-starts", type=int, default=IPOPT_STARTS)
    add("--profile", type=Path, metavar="FILE", help="where to save a performance profile")
    return parser


def _instances(args: argparse.Namespace) -> list[Instance]:
    best_values = formats.read_best_values(args.best) if args.best else {}
    paths = [path for given in args.paths for path in paths_in(given)]
    named = (
        load(path, best_values) for path in paths if re.search(args.only, formats.name_of(path))
    )
    return [
        instance
        for instance in named
        if instance.n <= args.max_n and not (args.continuous if instance.integer else args.integer)
    ]


def _solvers(args: argparse.Namespace, has_integers: bool) -> Solvers:
    options = {"time_limit": args.budget, "bound": args.bounds, "units": args.units}
    ours = partial(run_cvxpop, **options | dict(args.option))
    if args.ablation:
        return {name: partial(ours, **changes) for name, changes in ABLATION.items()}
    chosen = args.peers if args.peers is not None else [] if has_integers else ["ipopt"]
    if has_integers and "ipopt" in chosen:
        raise SystemExit(
            "Ipopt takes no integers. Add --continuous, or choose --peers scip bonmin."
        )
    solvers: Solvers = {"cvxpop": ours}
    if "ipopt" in chosen:
        ipopt = partial(run_ipopt, starts=args.ipopt_starts, seconds=args.budget)
        solvers[f"Ipopt, best of {args.ipopt_starts}"] = ipopt
    if "scip" in chosen:
        solvers["SCIP"] = partial(run_scip, seconds=args.budget)
    if "bonmin" in chosen:
        solvers["Bonmin"] = partial(run_bonmin, seconds=args.budget)
    if "dwave" in chosen:
        solvers["dwave-samplers"] = partial(run_dwave, seconds=args.budget)
    return solvers


def main(arguments: list[str] | None = None) -> Table:
    args = _parser().parse_args(arguments)
    try:
        instances = _instances(args)
    except (formats.FormatError, OSError) as error:
        raise SystemExit(str(error)) from None
    if not instances:
        raise SystemExit("No instance was found, or none is left by the filters.")
    if unknown := sum(math.isnan(instance.best) for instance in instances):
        print(f"{unknown} have no known best value, so the best of this run stands in for it.")
    solvers = _solvers(args, any(instance.integer for instance in instances))
    table = compare(instances, solvers, show=True)
    results.print_summary(instances, table)
    if not args.ablation:
        results.print_wins(instances, table)
    if args.profile:
        results.draw_profile(table, args.profile)
    return table


if __name__ == "__main__":
    peers.use_one_core()
    main()
