"""Writes the outcome of `certify reach` as a certificate. Any certified region gets an ordinary one, beside it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from certify.certificates.checker.checker import LEAF
from certify.certificates.writing import CertificateWriter, Subject, split_axes, write_document
from certify.specification.requirements import Mission
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.reaching import Reachability
from solvers.claim import Box
from solvers.graph import Array
from solvers.reach.pace import FollowingEffort
from solvers.reach.parts import Parts, leaves
from solvers.reach.search import Coverage


class ReachWriter:
    """Made before the proof, so that the hashes are those of the files that were read."""

    def __init__(self, mission: Mission, options: Options) -> None:
        assert options.certificate is not None
        self._path, self._options = Path(options.certificate), options
        self._subject = Subject(self._path, mission.system, mission.value, mission.controller, options)
        self._region_path = self._path.with_name(f"{self._path.stem}.region.json")
        self.found_value = self._region_path.with_suffix(".onnx") if mission.endless and not options.has_value else None
        self.beside = [self._region_path, self.found_value] if mission.endless else []
        self._region: dict[str, Any] | None = None

    def keep_region(self, proof: Verification, centre: Array | None) -> None:
        options = replace(proof.options, lyapunov=self._options.lyapunov)
        CertificateWriter(self._region_path, proof.problem, options).write(proof)
        self._region = {"files": self._subject.files([self._region_path]), "centre": centre}

    def write(self, result: Reachability) -> None:
        coverage, breach = result.coverage, next(iter(result.breaches.values()), None)
        witness = None
        if breach is not None and result.wanted == 1:
            failure = breach.failure
            witness = {
                "requirement": breach.requirement.name,
                "start": failure.start,
                "effort": _effort(failure.effort),
            }
        proof = {
            "share": [result.wanted.numerator, result.wanted.denominator],
            "unit": result.process.period,
            "effort": _effort(coverage.effort),
            "region": self._region,
            "witness": witness,
        }
        write_document(self._path, result.verdict, self._subject.entries | {"reach": proof | _tree(coverage)})


def _effort(effort: FollowingEffort) -> dict[str, Any]:
    return {name: getattr(effort, name) for name in ("tolerance", "unknowns", "shortest", "patience")}


def _tree(coverage: Coverage) -> dict[str, str]:
    """The halvings, and for each of their leaves whether it is proved (+), fails (-) or is open (?)."""
    groups = {"+": coverage.proved, "-": coverage.failing, "?": coverage.open}
    marks = {key: mark for mark, parts in groups.items() for key in _keys(parts)}
    every, sides = Parts.join(list(groups.values())), coverage.proved.index.shape[1]
    corners = (np.ldexp(every.index + end, -every.halvings) for end in (0.0, 1.0))
    tree = split_axes(Box(np.zeros(sides), np.ones(sides)), *corners)
    words = " ".join("." if axis == LEAF else str(axis) for axis in tree)
    return {"tree": words, "leaves": "".join(marks[key] for key in _keys(leaves(tree, sides)))}


def _keys(parts: Parts) -> list[bytes]:
    return [row.tobytes() for row in np.hstack([parts.index, parts.halvings])]
