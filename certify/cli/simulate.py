"""`certify simulate`: trajectories from seeded starts, and their cost beside LQR's."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from certify.api.simulating import load_law
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.simulation import trajectories as simulation
from certify.support.arguments import require_size, require_whole
from certify.support.memory import require_memory
from certify.support.outputs import require_picture, require_writable
from certify.systems.constants import equilibria
from certify.systems.system import System
from solvers.errors import InputError
from solvers.graph import Array


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, "models", "deployment")
    parser.add_argument("--starts", type=int, default=100, metavar="N", help="how many, uniform in the domain (100)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="which starts are drawn (default: 0)")
    parser.add_argument(
        "--at", action="append", metavar="X1,X2,...", help="start here instead, such as at a witness; may be repeated"
    )
    parser.add_argument(
        "--horizon", type=float, metavar="TIME", help="how long to run (default: 15 time constants of the LQR loop)"
    )
    parser.add_argument("--plot", metavar="PATH.png", help="draw the states, the inputs and the cost")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    require_whole(1, starts=args.starts)
    require_whole(0, seed=args.seed)
    require_size(horizon=args.horizon)
    require_picture(args.plot if args.plot and Path(args.plot).suffix else None)
    require_writable([args.plot, args.json], [args.value, args.controller, args.system])
    system, law, warnings = load_law(options_from(args))
    common.warn(warnings)
    starts = _starts(args, system)
    runs = simulation.simulate(system, law, starts, args.horizon)
    reference = simulation.simulate_lqr(system, starts, args.horizon)

    common.say(args, _summary(system, runs, reference))
    if args.plot:
        from certify.reporting.trajectory_plot import draw_trajectories, save_figure

        save_figure(draw_trajectories(system, runs, reference), args.plot)
    setting = {"system": system.name, "states": system.states, "horizon": runs.times[-1], "starts": starts}
    common.write_json(args, setting | _outcome(runs) | {"lqr": reference and _outcome(reference)})
    return 0


def _starts(args: argparse.Namespace, system: System) -> Array:
    size = len(system.states)
    if not args.at:
        require_memory(
            args.starts * (size + 2) * (size + 2000), f"Simulating {args.starts:,} starts", "Lower --starts."
        )
        return simulation.sample_starts(system, args.starts, args.seed)
    starts: list[list[float]] = []
    for text in args.at:
        try:
            start = [float(word) for word in text.split(",")]
        except ValueError:
            start = []
        if (
            len(start) not in (size, size + len(system.constants))
            or (starts and len(start) != len(starts[0]))
            or not all(map(math.isfinite, start))
        ):
            raise InputError(f"--at {text}: give {size} numbers separated by commas, for {', '.join(system.states)}.")
        starts.append(start)
    return np.array(starts)


def _outcome(runs: simulation.Trajectories) -> dict[str, Any]:
    return {
        "at_rest": int(runs.at_rest.sum()),
        "lost": int(runs.lost.sum()),
        "mean_cost": runs.mean_cost,
        "costs": runs.costs,
        "ends": runs.states[-1],
        **({} if runs.constants is None else {"constants": runs.constants}),
    }


def _summary(system: System, runs: simulation.Trajectories, reference: simulation.Trajectories | None) -> str:
    count = len(runs.at_rest)
    until = f"{'step' if system.discrete else 't ='} {runs.times[-1]:.4g}"
    lines = [f"{system.name}: {count} start{'s' * (count != 1)}, each followed until {until}", ""]
    lines.append(f"  {'':<12}{'at rest':>9}{'lost':>7}{'mean cost':>13}")
    for name, one in (("controller", runs), ("LQR", reference)):
        if one:
            lines.append(f"  {name:<12}{one.at_rest.sum():>9}{one.lost.sum():>7}{one.mean_cost:>13.6g}")
    lines.append("")
    if reference is None:
        lines.append("The linearisation has no LQR to compare with.")
    elif 0 < reference.mean_cost < math.inf and runs.mean_cost < math.inf:
        excess = runs.mean_cost / reference.mean_cost - 1
        lines.append(f"The controller costs {abs(excess):.2%} {'more' if excess > 0 else 'less'} than LQR.")
    if system.cost is None:
        lines.append("The system has no [cost], so the squared distances of states and inputs from rest are charged.")
    if not runs.at_rest.all():
        distances = np.nan_to_num(
            np.linalg.norm(runs.states[-1] - equilibria(system, runs.constants), axis=1), nan=np.inf
        )
        worst = int(np.where(runs.at_rest, -1, distances).argmax())
        ending = (
            "escapes or cannot be followed" if runs.lost[worst] else f"ends {distances[worst]:.3g} from the equilibrium"
        )
        lines.append(f"The worst start, {system.describe(runs.states[0, worst], 3)}, {ending}.")
    lines.append("A simulation proves nothing; `certify check` does.")
    return "\n".join(lines)
