"""The paper's accuracy table: ELM-PI and PINN-PI on synthetic-N, against the optimum Σ(x² + x⁴)."""

import argparse

from reporting import header, row, synthetic_error

import certify

# states: {width: (error, seconds)}, as published
PAPER_ELM = {
    1: {50: (1.54e-10, 0.03), 100: (1.14e-10, 0.08), 200: (1.25e-11, 0.21)},
    2: {
        50: (1.26e-1, 0.07),
        100: (8.75e-4, 0.18),
        200: (8.37e-7, 0.52),
        400: (1.79e-8, 1.81),
        800: (2.47e-9, 25.94),
        1600: (6.10e-10, 184.98),
    },
    3: {
        200: (7.65e-2, 0.82),
        400: (7.66e-3, 2.62),
        800: (1.34e-4, 33.77),
        1600: (2.18e-6, 284.53),
        3200: (2.58e-7, 3593.61),
    },
    4: {800: (2.02e-1, 24.59), 1600: (3.29e-2, 346.79), 3200: (2.92e-3, 4771.60), 6400: (4.35e-5, 43052.25)},
    5: {800: (5.36, 32.22), 3200: (3.08e-1, 6303.20), 6400: (6.37e-2, 53479.10)},
    6: {800: (8.76, 39.03), 6400: (2.33, 63403.53)},
}
# states: (width, error, seconds) of the paper's most accurate network
PAPER_PINN = {
    1: (200, 2.17e-3, 284.02),
    2: (100, 4.97e-3, 273.05),
    3: (400, 1.21e-2, 762.42),
    4: (800, 2.85e-2, 903.55),
    5: (800, 3.63e-2, 770.54),
    6: (800, 4.31e-2, 800.76),
    7: (800, 3.74e-2, 4414.28),
    8: (800, 5.28e-2, 4415.12),
    9: (800, 4.88e-2, 4422.54),
    10: (800, 3.66e-2, 4424.33),
    11: (800, 8.29e-2, 4424.00),
    12: (800, 6.11e-2, 4426.54),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-states", type=int, default=6, help="the paper goes to 12 (default: 6)")
    parser.add_argument("--max-width", type=int, default=800, help="of ELM-PI; the paper goes to 6400 (default: 800)")
    args = parser.parse_args()

    header("learner", "states", "width", "error", "seconds", "paper's width", "paper's error", "paper's seconds")
    for states in range(1, min(args.max_states, 12) + 1):
        runs = [
            ("elm", width, (width, *paper))
            for width, paper in PAPER_ELM.get(states, {}).items()
            if width <= args.max_width
        ]
        for method, width, paper in [*runs, ("pinn", None, PAPER_PINN[states])]:
            model = certify.train(method, f"synthetic-{states}", width=width)
            row(
                method,
                states,
                model.settings["width"],
                synthetic_error(model),
                model.seconds,
                *paper[:2],
                f"{paper[2]:g}",
            )


if __name__ == "__main__":
    main()
