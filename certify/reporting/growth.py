"""The words of `certify grow`."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from certify.reporting.summary import summarise, wrapped
from certify.simulation.coverage import covered_share
from certify.support.textfile import percent
from certify.synthesis.growing import Comparison, GrownRegion, Milestone
from certify.verification.options import command_line
from certify.verification.outcome import Verification

_BAR = 30


def milestone_line(one: Milestone) -> str:
    return f"{one.seconds:6.1f} s  {_bar(one.coverage)}  {percent(one.coverage)} of the domain proved, by {one.origin}"


def growth_summary(region: GrownRegion, paths: Sequence[Path], seconds: float) -> str:
    result, comparison = region.result, region.comparison
    table = [f"  {name:16}{_bar(share)}  {text}" for name, share, text in share_rows(result, comparison)]
    claim = result.claim()
    if (worst := result.worst_coverage) is not None:
        named = ", ".join(
            f"{name} = {one:.4g}" for name, one in zip(result.problem.system.constants, worst[1], strict=True)
        )
        table.insert(1, f"  {'at its least':16}{_bar(worst[0])}  {percent(worst[0])}, for {named}")
    return "\n\n".join(
        [
            summarise(result),
            "\n".join([f"GROWN in {seconds:.1f} s. Wrote {' and '.join(map(str, paths))}. Of the domain:", *table]),
            *map(wrapped, control_notes(region)),
            f"To prove it again:\n\n{command_line('check', claim)}",
            f"Or in certify.toml, for `certify gate`:\n\n{manifest_entry(claim)}",
        ]
    )


def share_rows(result: Verification, comparison: Comparison) -> Iterator[tuple[str, float, str]]:
    """Each region's name, its share of the domain, and that in words."""
    shares = {"certified": result.share, "quadratic": comparison.quadratic, "simulated basin": comparison.basin}
    for name, share in shares.items():
        missing = "none proved" if name == "quadratic" else "not estimated"
        yield name, share or 0.0, missing if share is None else percent(share)


def manifest_entry(claim: Mapping[str, Any]) -> str:
    return "\n".join(["[[check]]", *(f"{key} = {json.dumps(one, ensure_ascii=False)}" for key, one in claim.items())])


def missing_starts(result: Verification) -> str:
    """Why a region that is proved is still not all that was asked. It is empty if nothing is missing."""
    loop = result.problem.loop
    if result or loop.system.starts is None:
        return ""
    share = min(covered_share(loop, result.levels.c2, loop.system.starts) or 0.0, 0.99)
    return (
        f"The region is proved and was written, but it holds about {share:.0%} of [start], and not all of it. Raise "
        "--timeout, or narrow [start]. `certify simulate` shows whether the loop settles from the other starts."
    )


def control_notes(region: GrownRegion) -> Iterator[str]:
    system, comparison = region.result.problem.system, region.comparison
    if missing := missing_starts(region.result):
        yield missing
    aim = "Training is for the region, not for the cost."
    if region.keeps_gain:
        aim = "Near rest the controller is the linear design for [cost]. --objective region gives that up for volume."
    if comparison.cost is not None and comparison.lqr_cost is not None:
        charged = "" if system.cost else " With no [cost], they are charged the squares of the state and the input."
        yield (
            f"Simulated runs from the region cost {comparison.cost:.4g} on average, and {comparison.lqr_cost:.4g} "
            f"under LQR, over the starts that LQR settles.{charged} {aim}"
        )
    if bounds := [f"{name} within [{low:.4g}, {high:.4g}]" for name, (low, high) in comparison.input_bounds.items()]:
        yield (
            f"The controller keeps {', '.join(bounds)}, just above the most that LQR asks for in the domain. [limits] "
            "sets other bounds."
        )


def _bar(share: float) -> str:
    return f"[{'#' * round(share * _BAR):.<{_BAR}}]"
