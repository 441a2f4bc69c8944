"""The paper's verification table: synthetic-1 and synthetic-2 at c1 = 0.01, c2 = 1.99, ε = 0.1 and μ = 1e-4."""

import argparse

from reporting import header, row

import certify

# (states, width): dReal's seconds on the paper's ELM-PI and PINN-PI models
PAPER = {
    (1, 50): (6.99, 0.02),
    (1, 100): (2.20, 0.05),
    (1, 200): (4.13, 0.14),
    (2, 50): ("over 1,800", "refuted"),
    (2, 100): ("over 1,800", 0.68),
    (2, 200): ("over 1,800", 1.88),
    (2, 400): ("over 1,800", 6.10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", default="taylor", help="the chain of solvers (default: taylor)")
    parser.add_argument("--timeout", type=float, default=1800, help="seconds for each check (default: 1800)")
    parser.add_argument("--sizes", type=int, metavar="N", help="only the N smallest sizes (default: all)")
    args = parser.parse_args()

    header("learner", "states", "width", "verdict", "seconds", "paper's seconds")
    for (states, width), published in [*PAPER.items()][: args.sizes]:
        # Networks this wide have far more weights than the problem needs, so a few iterations do.
        for method, iterations, paper in zip(("elm", "pinn"), (10, 5), published, strict=True):
            model = certify.train(method, f"synthetic-{states}", width=width, iterations=iterations, points=1600)
            levels = {"c1": 0.01, "c2": 1.99, "eps": 0.1, "mu": 1e-4}
            result = certify.check(model, model.system, **levels, solver=args.solver, timeout=args.timeout)
            row(method, states, width, result.verdict, result.seconds, paper)


if __name__ == "__main__":
    main()
