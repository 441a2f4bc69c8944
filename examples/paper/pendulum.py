"""The three learners on the inverted pendulum: training time, verdict at the paper's levels, cost and region."""

import numpy as np
from reporting import cost_figure, header, parser_with_pictures, row, save

import certify
from certify.loop.wiring import control_law
from certify.simulation.trajectories import sample_starts, simulate
from certify.systems import load_system

# learner: the setting that is varied, and the paper's training seconds at each size
PAPER = {
    "sga": ("order", {2: 4.80, 4: 19.37, 6: 66.52, 8: 212.42}),
    "elm": ("width", {50: 0.11, 100: 0.24, 200: 0.71, 400: 2.92}),
    "pinn": ("width", {50: 255.15, 100: 256.53, 200: 258.89, 400: 256.52}),
}
LEVELS = {"c1": 0.01, "c2": 0.029, "eps": 0.6}  # V ≤ 0.01 reaches out to a radius of 0.58


def main() -> None:
    parser = parser_with_pictures(__doc__)
    parser.add_argument("--sizes", type=int, metavar="N", help="only the N smallest sizes (default: all)")
    args = parser.parse_args()
    system = load_system("pendulum")
    starts = sample_starts(system, 50)
    runs, regions = {}, {}
    header("learner", "size", "seconds", "paper's seconds", "verdict", "mean cost")
    for method, (setting, sizes) in PAPER.items():
        for size, paper in [*sizes.items()][: args.sizes]:
            effort = {"iterations": 3, "points": 1600} if method == "pinn" else {}
            model = certify.train(method, system, **{setting: size}, **effort)
            verdict = certify.check(model, system, **LEVELS).verdict
            runs[method] = simulate(system, control_law(system, model.to_graph(), None), starts)
            row(method, f"{setting} {size}", model.seconds, paper, verdict, f"{runs[method].mean_cost:.6f}")
            if verdict == "verified":
                regions[method] = model

    figure = cost_figure({"the largest model of each learner": runs})
    figure.set_figwidth(9.6)
    grid = figure.add_gridspec(1, 2)
    figure.axes[0].set_subplotspec(grid[0])
    axes = figure.add_subplot(grid[1], title="certified regions, V ≤ 0.029", xlabel="theta", ylabel="omega")
    theta, omega = np.meshgrid(np.linspace(-0.3, 0.3, 200), np.linspace(-1, 1, 200))
    for index, model in enumerate(regions.values()):
        values = model.value(np.column_stack([theta.ravel(), omega.ravel()])).reshape(theta.shape)
        axes.contour(theta, omega, values, [LEVELS["c2"]], colors=f"C{index}", linestyles=("-", "--", "-.")[index])
    save(figure, args.pictures / "pendulum.png")


if __name__ == "__main__":
    main()
