"""An ELM-PI model of the pendulum that looks converged and is refuted, beside a wider one that verifies.

Whether a narrow model works depends on its random weights, so this trains many as the paper does (weights of spread 1,
two points a neuron) and shows the one that fits best among those that are refuted and miss rest in simulation.
"""

import sys
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure
from reporting import header, parser_with_pictures, row, save

import certify
from certify.loop.wiring import control_law
from certify.simulation.trajectories import Trajectories, sample_starts, simulate
from certify.training import Trained


def train(width: int, seed: int) -> Trained:
    return certify.train("elm", "pendulum", width=width, spread=1.0, points=2 * width, seed=seed)


def fly(model: Trained) -> Trajectories:
    system = model.system
    return simulate(system, control_law(system, model.to_graph(), None), sample_starts(system), tolerance=1e-3)


def main() -> None:
    parser = parser_with_pictures(__doc__)
    parser.add_argument("--draws", type=int, default=40, help="how many narrow models to train (default: 40)")
    args = parser.parse_args()
    narrow = []
    for seed in range(args.draws):
        with suppress(certify.InputError):  # an iteration that visibly diverges gives no model
            narrow.append(train(25, seed))
    refuted = [model for model in narrow if certify.check(model, model.system).verdict == "refuted"]
    print(f"Of {args.draws} draws, {len(narrow)} give a model, and {len(refuted)} of those are refuted.\n")
    if not refuted:
        sys.exit("There is none to show.")
    models = [min(refuted, key=lambda model: (fly(model).at_rest.all(), model.history[-1].residual)), train(100, 0)]
    results = [certify.check(model, model.system) for model in models]

    figure = Figure(figsize=(9, 7), layout="constrained")
    theta, omega = np.meshgrid(np.linspace(-1, 1, 101), np.linspace(-1, 1, 101))
    header("width", "seed", "last change of policy", "training residual", "verdict", "at rest, of 100")
    for column, (model, result) in enumerate(zip(models, results, strict=True)):
        runs, last, width = fly(model), model.history[-1], model.settings["width"]
        row(width, model.settings["seed"], last.change, last.residual, result.verdict, runs.at_rest.sum())
        axes = figure.add_subplot(2, 2, column + 1, title=f"V with {width} neurons: {result.verdict}")
        axes.contourf(theta, omega, model.value(np.column_stack([theta.ravel(), omega.ravel()])).reshape(101, 101), 20)
        axes.set(xlabel="theta", ylabel="omega", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes = figure.add_subplot(
            2, 2, column + 3, xlabel="time", ylabel="distance from rest", yscale="log", ylim=(1e-5, 10)
        )
        axes.plot(runs.times, np.linalg.norm(runs.states[:, :30], axis=2), color="tab:blue", linewidth=0.7)
    print(f"\n{results[0]}")
    save(figure, args.pictures / "refuted.png")


if __name__ == "__main__":
    main()
