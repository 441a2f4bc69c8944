"""The README's picture and figures: a grown region beside the simulated basin and the LQR ellipse."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import adapters
import certify
from certify.synthesis.controllers import linear_controller
from certify.synthesis.task import task_for_design
from certify.verification.options import Options
from solvers.evaluate import evaluate

ROOT = Path(__file__).parents[1]
GROWN, BASIN, ELLIPSE, INK = "#a9cff0", "#1c2733", "#c7540a", "#1c2733"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "region.png")
    parser.add_argument("--timeout", type=float, default=20)
    args = parser.parse_args()
    system = certify.load_system(ROOT / "examples" / "weak-motor.toml")
    across, up = np.meshgrid(*np.linspace(system.domain.low, system.domain.high, 241).T)
    states = np.column_stack([across.ravel(), up.ravel()])

    with tempfile.TemporaryDirectory() as folder:
        value, controller = Path(folder, "v.onnx"), Path(folder, "u.onnx")
        grown = certify.grow(system, value, controller_out=controller, timeout=args.timeout)
        print(grown)
        level = evaluate(adapters.load(value).graph, states)[:, 0] / grown.levels.c2
        parts = np.array_split(states, 16)
        runs = (certify.simulate(None, system, controller=controller, starts=part) for part in parts)
        settles = np.concatenate(
            [one.at_rest & (np.abs(one.states) <= system.domain.high).all(axis=(0, 2)) for one in runs]
        )
    start = task_for_design(system, Options(eps="10%"))  # the LQR that `grow` starts from
    quadratic = start.quadratic
    ellipse = certify.check(
        quadratic, system, controller=linear_controller(system, start.design), c2="max", eps="10%", boundary="inward"
    )

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="angle from upright (rad)", ylabel="rate (rad/s)")
    axes.contourf(across, up, level.reshape(up.shape), [0, 1], colors=[GROWN])
    axes.contour(across, up, settles.reshape(up.shape), [0.5], colors=BASIN, linewidths=1.1, linestyles="dashed")
    axes.contour(across, up, evaluate(quadratic, states).reshape(up.shape), [ellipse.levels.c2], colors=ELLIPSE)
    axes.plot(0, 0, "+", color=INK)
    legend = {
        f"grown and proved: {grown.coverage:.1%}": Patch(facecolor=GROWN),
        f"simulated basin: {grown.basin:.1%}": Line2D([], [], color=BASIN, linewidth=1.1, linestyle="dashed"),
        f"LQR ellipse, proved: {ellipse.coverage:.1%}": Line2D([], [], color=ELLIPSE),
    }
    figure.legend(legend.values(), legend, loc="outside right center", frameon=False, title="Share of the domain")
    figure.savefig(args.out, dpi=130)


if __name__ == "__main__":
    main()
