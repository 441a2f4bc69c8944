"""The outcome of `certify reach`, as data and in words."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import Any

from certify.specification.assumed import in_words, loop_facts
from certify.support.textfile import json_ready
from certify.verification.reaching import Breach, Reachability


def share_below(share: Fraction) -> float:
    return value if (value := float(share)) <= share else math.nextafter(value, 0.0)


def percent_below(share: Fraction) -> str:
    """Rounded down, since it is proved to be at least this."""
    return f"{math.floor(share * 10_000) / 100:g}%"


def reach_record(result: Reachability) -> dict[str, Any]:
    coverage, conditions = result.coverage, {}
    for one in result.mission.requirements:
        breach = result.breaches.get(one.name)
        conditions[one.name] = {
            "status": result.statuses[one.name],
            "statement": one.statement,
            "witness": breach and breach.state,
            "scenario": breach and _scenario(breach),
        }
    record: dict[str, Any] = json_ready(
        {
            "verdict": result.verdict,
            "share": share_below(coverage.share),
            "share_asked": float(result.wanted),
            "share_failing": share_below(coverage.failing_share),
            "holds_until": coverage.held if result.verdict == "unknown" else None,
            "conditions": conditions,
            "reason": " ".join(explain_reach(result)) if result.verdict == "unknown" else "",
            "parts": {name: len(getattr(coverage, name)) for name in ("proved", "failing", "open")},
            "levels": asdict(result.region.levels) if result.region else dict.fromkeys(("c1", "c2", "eps", "mu")),
            "centre": result.region and result.region.problem.system.state_at_rest,
            "assumed": loop_facts(result.mission.loop),
            "warnings": result.mission.warnings,
            "seconds": result.seconds,
            "version": 1,
        }
    )
    return record


def _scenario(breach: Breach) -> dict[str, Any]:
    blocks = {name: breach.named(name) for name in ("constants", "parameters", "noise")}
    return {"time": breach.failure.time} | {name: values for name, values in blocks.items() if values}


def reach_subject(result: Reachability) -> str:
    models = " with ".join(Path(model.name).name for model in result.mission.models)
    return f"{models} on {result.mission.system.name}" if models else result.mission.system.name


def summarise_reach(result: Reachability) -> str:
    listed = result.mission.requirements
    width = max(len(one.name) for one in listed) + 2
    rows = [f"  {one.name:{width}}{result.statuses[one.name]:10}{one.statement}" for one in listed]
    paragraphs = [*explain_reach(result), f"Assumed: {in_words(loop_facts(result.mission.loop))}."]
    head = f"{result.verdict.upper()}: {reach_subject(result)} ({result.seconds:.2f} s)"
    return "\n\n".join(
        [head, "\n".join(rows), *(textwrap.fill(one, 100, break_on_hyphens=False) for one in paragraphs)]
    )


def explain_reach(result: Reachability) -> Iterator[str]:
    coverage, asked = result.coverage, f"{float(result.wanted * 100):g}%"
    if result.verdict == "verified":
        count = len(coverage.proved)
        starts = "every start" if coverage.share == 1 else f"at least {percent_below(coverage.share)} of the starts"
        yield f"Every requirement is met from {starts} in [start]. The proof has {count:,} part{'s' * (count != 1)}."
    if result.wanted < 1 and (coverage.failing_share >= Fraction(1, 10_000) or result.verdict == "refuted"):
        short = f", so {asked} cannot succeed" * (result.verdict == "refuted")
        yield f"At least {percent_below(coverage.failing_share)} of the starts fail{short}."
    yield from (_breach(result, breach) for breach in result.breaches.values())
    if result.verdict == "unknown":
        yield from _doubt(result, asked)
    if result.region is not None and result.verdict == "verified":
        system = result.region.problem.system
        yield (
            f"For good: those runs enter a certified region around {system.describe(system.state_at_rest, 3)}, which "
            "no run leaves, and in which the requirements with no end hold."
        )


def _breach(result: Reachability, breach: Breach) -> str:
    system, one = result.mission.system, breach.requirement
    held = {name: value for block in ("constants", "parameters") for name, value in breach.named(block).items()}
    held |= {f"an error in {name}": value for name, value in breach.named("noise").items()}
    given = f", with {', '.join(f'{name} = {value:.8g}' for name, value in held.items())}" if held else ""
    when = f"{'does not hold at any time up to' if one.once else 'is broken at'} {_time(result, breach.failure.time)}"
    return (
        f"From the start {system.describe(breach.state)}{given}, `{one.name}` {when}. That run was enclosed rigorously."
    )


def _doubt(result: Reachability, asked: str) -> Iterator[str]:
    coverage, system = result.coverage, result.mission.system
    wanted = f", where {asked} is asked for" * (result.wanted < 1)
    lasting = f" From every start, nothing is broken up to {_time(result, coverage.held)}." * (coverage.held > 0)
    yield f"Every requirement is proved for {percent_below(coverage.share)} of the starts{wanted}.{lasting}"
    disturbed = result.mission.loop.plant.varying or (system.inputs and system.deploy.noise is not None)
    if result.no_region:
        yield (
            f"A requirement with no end needs a certified region, and none was found: {result.no_region}. Check that "
            "the loop settles where the requirement holds, give a V from `certify grow`, or end the window."
        )
    elif coverage.undecided is not None and not disturbed:
        start = system.describe(coverage.undecided[: len(system.states)], 6)
        never = " never enter the certified region," * result.mission.endless
        yield (
            f"Even the one run from {start} is not decided. It may escape, meet a pole or a jump,{never} or just touch "
            "a bound. Draw it with --plot, and give the bound some room if it is touched."
        )
    elif coverage.timed_out and coverage.undecided is None:
        yield f"Time ran out after {coverage.followed:,} parts. Raise --timeout, narrow [start], or ask for a --share."
    elif disturbed:
        yield (
            "Smaller parts do not help. No steady disturbance that was tried breaks a requirement, but noise or a "
            "parameter that changes over time may. Draw the sets with --plot, and put a parameter that keeps its value "
            "under [constant]."
        )
    else:
        yield "Smaller parts and shorter steps help no further. See how close it is with --plot."


def _time(result: Reachability, time: float) -> str:
    return f"step {time:g}" if result.mission.system.discrete else f"time {time:.6g}"
