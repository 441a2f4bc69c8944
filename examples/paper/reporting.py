"""What the examples share: Markdown tables, a folder for pictures, and the known optimum of synthetic-N."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from certify.reporting.trajectory_plot import draw_costs, save_figure
from certify.simulation.trajectories import Trajectories
from certify.training import Trained


def header(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def parser_with_pictures(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--pictures", type=Path, default=Path(), metavar="DIR", help="where to draw (default: here)")
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)
    print(f"\nDrew {path}.")


def cost_figure(panels: Mapping[str, Mapping[str, Trajectories]], scale: str = "linear") -> Figure:
    figure = Figure(figsize=(4.8 * len(panels), 3.8), layout="constrained")
    for index, (title, runs) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), index + 1, title=title, yscale=scale)
        draw_costs(axes, runs)
        if scale == "log":
            axes.set_ylim(bottom=min(one.mean_cost for one in runs.values()) / 30)
    return figure


def synthetic_error(model: Trained) -> float:
    """The largest error against Σ(x² + x⁴) on fresh points."""
    points = np.random.default_rng(2024).uniform(-1, 1, (20_000, len(model.system.states)))
    return float(np.abs(model.value(points) - (points**2 + points**4).sum(axis=1)).max())
