"""The picture of `certify grow`: the region, and below it how the region grew."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

from certify.reporting.growth import Comparison, Milestone
from certify.reporting.picture import picture
from certify.verification.outcome import Verification
from solvers.files import write_whole

_WIDTH, _CURVE_HEIGHT = 10.0, 2.4  # inches


def write_growth_plot(result: Verification, comparison: Comparison, history: Sequence[Milestone], path: Path) -> None:
    region = imread(io.BytesIO(picture(result, "png")))
    height = _WIDTH * region.shape[0] / region.shape[1]
    figure = Figure(figsize=(_WIDTH, height + _CURVE_HEIGHT), dpi=region.shape[1] / _WIDTH)
    split = _CURVE_HEIGHT / (height + _CURVE_HEIGHT)
    top, curve = figure.add_axes((0, split, 1, 1 - split)), figure.add_axes((0.08, 0.22 * split, 0.76, 0.7 * split))
    top.imshow(region, aspect="auto", interpolation="none")
    top.set_axis_off()
    seconds, shares = [one.seconds for one in history], [100 * one.coverage for one in history]
    curve.step(seconds, shares, "o-", where="post", color="#1f6fb5", label="certified")
    for name, share, style in (("simulated basin", comparison.basin, "--"), ("quadratic", comparison.quadratic, ":")):
        if share is not None:
            curve.axhline(100 * share, color="#57636f", linestyle=style, label=name)
    curve.set(xlabel="seconds", ylabel="% of the domain", xlim=(0, None), ylim=(0, None))
    curve.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    data = io.BytesIO()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(data, format=path.suffix[1:].lower())
    write_whole(path, data.getvalue())
