"""ELM-PI with ReLU and no bias recovers 2|x|, the value function of x' = xu, which has a kink at the equilibrium."""

import numpy as np
from matplotlib.figure import Figure
from reporting import header, parser_with_pictures, row, save

import certify


def main() -> None:
    args = parser_with_pictures(__doc__).parse_args()
    x = np.linspace(-1, 1, 2001)
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="V")
    header("iterations", "largest error")
    for iterations in range(1, 7):
        model = certify.train("elm", "bilinear", width=10, activation="relu", bias=False, iterations=iterations)
        values = model.value(x[:, None])
        row(iterations, float(np.abs(values - 2 * np.abs(x)).max()))
        axes.plot(x, values, label=f"iteration {iterations}")
    axes.plot(x, 2 * np.abs(x), "k:", label="2|x|")
    axes.legend()
    print(f"\nThe last model is {certify.check(model, 'bilinear').verdict}.")
    save(figure, args.pictures / "bilinear.png")


if __name__ == "__main__":
    main()
