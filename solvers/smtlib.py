"""Queries as SMT-LIB text, for a dReal executable and for anyone's own solver."""

import os
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

from solvers.claim import Budget, Claim
from solvers.errors import InputError
from solvers.files import write_whole
from solvers.outside import NoAnswerError
from solvers.outside.obligations import obligations, ranges_of
from solvers.outside.query import Query
from solvers.outside.relaxation import relax

UNINTERPRETED = ("erf", "erf_slope")  # no solver knows them; an unsat answer holds for any function in their place

_HEADER = """\
; The claim "{name}" holds if every {name}-*.smt2 is unsat. This one asks for a point of region {region} at which
; {question}.
; x0, x1, ... are the states, k* numbers, s* slopes at kinks, and t* shared terms. Every decimal is exact.
; Inequalities are closed, so a sat point may only touch a bound. dReal 3 reads only 30 decimals of a number.
"""


def export(claim: Claim, directory: str | os.PathLike[str]) -> list[Path]:
    """Writes one file for each query of each region, in place of any earlier export of the claim."""
    folder, name = Path(directory), re.sub(r"[^A-Za-z0-9_]", "_", claim.name)
    try:
        found = obligations(claim, Budget())
        folder.mkdir(parents=True, exist_ok=True)
        stale = {path for path in folder.iterdir() if re.fullmatch(rf"{name}-\d+(-defined-\d+)?\.smt2", path.name)}
        paths = []
        for count, obligation in enumerate(found):
            relaxed = relax(obligation.query)
            question = f"a {obligation.partial} is needed and undefined" if count else "every alternative is false"
            for number, region in enumerate(claim.regions, 1):
                paths.append(folder / (f"{name}-{number}" + (f"-defined-{count}" if count else "") + ".smt2"))
                header = _HEADER.format(name=name, region=number, question=question)
                write_whole(paths[-1], header + script(relaxed.within(ranges_of(region)), for_dreal=False))
        for path in stale.difference(paths):
            path.unlink()
    except NoAnswerError as error:
        raise InputError(f"{folder}: cannot export {name}, because {error}. Check the model and the levels.") from error
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another directory.") from error
    return paths


def script(query: Query, for_dreal: bool) -> str:
    """A relaxed query, in standard SMT-LIB or with dReal's own ranges, powers and max, which it handles better."""
    ops = {term.op for term in query.terms}
    notation = {op: _prefix(op) for op in ops} | (_DREAL if for_dreal else _STANDARD)
    written = query.interpret(notation, query.sides())
    unknown = [op for op in UNINTERPRETED if op in ops]
    lines = [f"(set-logic {'QF_UFNRA' if unknown else 'QF_NRA'})"]
    lines += [f"(declare-fun {op} (Real) Real)" for op in unknown]
    for name in dict.fromkeys([*query.ranges, *(term.value for term in query.terms if term.op == "variable")]):
        lines += _declaration(name, query.ranges.get(name), for_dreal)
    lines += [f"(assert ({relation} {written[left]} {written[right]}))" for left, relation, right in query.atoms]
    return "\n".join([*lines, "(check-sat)", "(exit)", ""])


def _declaration(name: str, bounds: tuple[float, float] | None, for_dreal: bool) -> list[str]:
    free = f"(declare-fun {name} () Real)"
    if bounds is None:
        return [free]
    low, high = map(_decimal if for_dreal else _standard_decimal, bounds)
    if for_dreal:
        return [f"(declare-fun {name} () Real [{low}, {high}])"]
    if low == high:
        return [free, f"(assert (= {name} {low}))"]
    return [free, f"(assert (<= {low} {name}))", f"(assert (<= {name} {high}))"]


def _decimal(value: float) -> str:
    """Every digit. The shortest decimal that rounds to a float is another real number."""
    digits = format(Decimal(value), "f")
    return digits if "." in digits else f"{digits}.0"


def _standard_decimal(value: float) -> str:
    return f"(- {_decimal(-value)})" if value < 0 else _decimal(abs(value))


def _prefix(op: str) -> Callable[..., str]:
    return lambda *args: f"({op} {' '.join(args)})"


_DREAL: dict[str, Callable[..., str]] = {"variable": str, "number": _decimal, "square": "(^ {} 2)".format}
_STANDARD: dict[str, Callable[..., str]] = {
    "variable": str,
    "square": "(* {0} {0})".format,
    "max": "(* 0.5 (+ {0} {1} (abs (- {0} {1}))))".format,
}
