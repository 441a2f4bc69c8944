"""Margins as a table, as words and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from certify import __version__
from certify.reporting.record import JSON_VERSION, record
from certify.reporting.summary import summarise, wrapped
from certify.support.textfile import json_ready, percent, unrounded
from certify.verification.margins import FARTHEST, Margin, Ranges

_MEANINGS = {
    "gain": "The gain multiplies u - u* before the limits.",
    "noise": "Noise is a share of each state's half-width.",
}


def margins_record(ranges: Ranges) -> dict[str, Any]:
    check = record(ranges.nominal)
    report = {
        "verdict": check["verdict"],
        "margins": {name: asdict(one) for name, one in ranges.margins.items()},
        "parameters": {name: asdict(one) for name, one in ranges.parameters.items()},
        "keep": ranges.keep,
        "cut_short": ranges.cut_short,
        "levels": check["levels"],
        "seconds": ranges.seconds,
        "check": check,
        "version": JSON_VERSION,
        "certify": __version__,
    }
    return dict(json_ready(report))


def labelled(ranges: Ranges) -> list[tuple[str, Margin]]:
    units = {"period": "period (s)", "delay": "delay (s)"}
    return [*((units.get(name, name), one) for name, one in ranges.margins.items()), *ranges.parameters.items()]


def margin_rows(ranges: Ranges) -> list[tuple[str, ...]]:
    """The first row is the heading."""
    rows: list[tuple[str, ...]] = [("quantity", "nominal", "proved from", "to", "this V fails at", "linearised limit")]
    for name, one in labelled(ranges):
        ends = [unrounded(getattr(one, end)) + " (or beyond)" * (end in one.capped) for end in ("low", "high")]
        failures = " and ".join(unrounded(value) for value in (one.fails_below, one.fails_above) if value is not None)
        limits = " and ".join(f"{value:.6g}" for value in (one.unstable_below, one.unstable_above) if value is not None)
        rows.append((name, f"{one.nominal:.6g}", *ends, failures or "none confirmed", limits or "none found"))
    return rows


def margin_notes(ranges: Ranges) -> Iterator[str]:
    if not ranges.nominal:
        yield "The loop is not verified as it is, so it has no margins."
        return
    renewed = [
        f"{name} from {unrounded(one.first[0])} to {unrounded(one.first[1])}"
        for name, one in labelled(ranges)
        if one.first
    ]
    levels = "with the ball above" if renewed else "at the levels above"
    notes = [f"Each range is proved for that quantity alone, {levels}; two at once need a check of their own."]
    if renewed:
        kept = ["[start]"] * (ranges.nominal.problem.system.starts is not None)
        kept += (
            [] if ranges.keep is None else [f"at least {percent(ranges.keep)} of the first one's volume, by sampling"]
        )
        notes.append(
            f"The V above proves {', '.join(renewed)}. New functions V prove the rest, each on a region of its own "
            f"that holds {' and '.join(kept)}."
        )
    if (gain := ranges.margins.get("gain")) and gain.first:
        notes.append("Beyond the first V's range, the gain has one value for a whole run.")
    notes += [meaning for name, meaning in _MEANINGS.items() if name in ranges.margins]
    if ranges.parameters and ranges.nominal.problem.system.inputs:
        notes.append(
            "A parameter varies in the plant only: the controller keeps its nominal value, unless it knows it."
        )
    if ranges.parameters:
        free = "has one value for a whole run" if ranges.steady else "may change at any time, unless it is a constant"
        notes.append(f"Each parameter {free}.")
    if (delay := ranges.margins.get("delay")) and delay.period:
        notes.append(f"The delay is at a period of {unrounded(delay.period)} s.")
    if any(one.capped for _, one in labelled(ranges)):
        notes.append(f'"Or beyond" marks an end that still held at {FARTHEST} times its scale, where the search stops.')
    notes.append("Where this V fails, the loop may still be stable. The linearised limit estimates where it is not.")
    yield " ".join(notes)
    if ranges.cut_short:
        yield "Time ran out, so these are the best ranges proved so far. Raise --timeout, or name fewer in --vary."


def summarise_margins(ranges: Ranges) -> str:
    rows = margin_rows(ranges)
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    table = "\n".join(("  " + "".join(map(str.ljust, row, widths))).rstrip() for row in rows)
    found = [f"MARGINS, in {ranges.seconds:.1f} s", table] if ranges.nominal else []
    return "\n\n".join([summarise(ranges.nominal), *found, *map(wrapped, margin_notes(ranges))])
