"""The accumulated cost of PINN-PI beside PPO's and LQR's. Needs the `rl` extra."""

import sys
import time

from reporting import cost_figure, header, parser_with_pictures, row, save

import certify
from certify.loop.wiring import control_law
from certify.simulation.trajectories import sample_starts, simulate, simulate_lqr
from certify.systems import load_system

SYSTEMS = ["pendulum", "cartpole", "quadrotor-2d", "quadrotor-3d"]


def main() -> None:
    parser = parser_with_pictures(__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="PPO's budget on each system (default: 200,000)")
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, choices=SYSTEMS)
    args = parser.parse_args()
    try:
        from ppo_training import STEP, train_ppo
    except ModuleNotFoundError as error:
        sys.exit(f'This example needs {error.name}. Run `pip install ".[rl]"` in the checkout of certify.')

    print(f"PPO's budget is {args.steps:,} steps of {STEP} s on each system, with one seed and the same settings.\n")
    header("system", "controller", "training seconds", "at rest, of 100", "lost", "mean cost")
    panels = {}
    for name in args.systems:
        system = load_system(name)
        starts = sample_starts(system)
        model = certify.train("pinn", system)
        began = time.perf_counter()
        policy = train_ppo(system, args.steps)
        seconds = {"PINN-PI": model.seconds, "PPO": time.perf_counter() - began}
        panels[name] = {
            "PINN-PI": simulate(system, control_law(system, model.to_graph(), None), starts),
            "LQR": simulate_lqr(system, starts),
            "PPO": simulate(system, policy, starts),
        }
        for label, runs in panels[name].items():
            row(name, label, seconds.get(label, ""), runs.at_rest.sum(), runs.lost.sum(), f"{runs.mean_cost:.5g}")
    save(cost_figure(panels, scale="log"), args.pictures / "ppo.png")


if __name__ == "__main__":
    main()
