"""ELM-PI and SGA stabilise the Lorenz system, starting from a controller that only places its poles."""

from reporting import cost_figure, header, parser_with_pictures, row, save

import certify
from certify.loop.wiring import control_law
from certify.reporting.trajectory_plot import draw_trajectories
from certify.simulation.trajectories import sample_starts, simulate
from certify.systems import load_system, parse_function

START = ["-9*x1 - 20*x2"]  # moves the two poles that u can reach to -10 ± 14i
# (learner, setting, size): the paper's training seconds
PAPER = {
    ("sga", "order", 2): 6.63,
    ("sga", "order", 4): 69.15,
    ("sga", "order", 6): 893.28,
    ("elm", "width", 100): 0.68,
    ("elm", "width", 200): 1.55,
    ("elm", "width", 400): 7.03,
    ("elm", "width", 800): 46.84,
}


def main() -> None:
    parser = parser_with_pictures(__doc__)
    parser.add_argument("--sizes", type=int, metavar="N", help="only the N smallest sizes (default: all)")
    args = parser.parse_args()
    system = load_system("lorenz")
    starts = sample_starts(system, 10)
    runs = {"start": simulate(system, parse_function(START, system), starts)}
    header("learner", "size", "seconds", "paper's seconds", "verdict", "at rest, of 10", "mean cost")
    row("start", "", "", "", "", runs["start"].at_rest.sum(), f"{runs['start'].mean_cost:.4f}")
    chosen = [key for learner in ("sga", "elm") for key in [key for key in PAPER if key[0] == learner][: args.sizes]]
    for method, setting, size in chosen:
        paper = PAPER[method, setting, size]
        model = certify.train(method, system, start=START, **{setting: size})
        verdict = certify.check(model, system).verdict
        one = runs[method] = simulate(system, control_law(system, model.to_graph(), None), starts)
        row(method, f"{setting} {size}", model.seconds, paper, verdict, one.at_rest.sum(), f"{one.mean_cost:.4f}")
    save(draw_trajectories(system, runs["elm"], None), args.pictures / "lorenz-trajectories.png")
    save(cost_figure({"lorenz": runs}), args.pictures / "lorenz-cost.png")


if __name__ == "__main__":
    main()
