"""Writes a result as a certificate."""

import json
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from adapters import LoadedModel
from certify import __version__
from certify.certificates.checker.checker import LEAF, Subdivision
from certify.certificates.contents import FORMAT, VERSION, checksum, file_hash
from certify.specification.funnel import Funnel
from certify.specification.problem import Problem
from certify.support.textfile import json_ready
from certify.systems.deployment import SETTINGS
from certify.systems.system import System
from certify.verification.options import Options
from certify.verification.outcome import Finding, Verification
from certify.verification.subject import written_law
from solvers.claim import BlockProof, Box, Cover, Evidence
from solvers.errors import InputError
from solvers.files import write_whole
from solvers.graph import Array
from solvers.multipliers import MatrixProof


class Subject:
    """The `entries` of a certificate at this path that say what was checked."""

    def __init__(
        self, path: Path, system: System, value: LoadedModel | None, controller: LoadedModel | None, options: Options
    ) -> None:
        self._path, plant_files = path, [one for model in system.models for one in model.files]
        self.entries = {
            "value": self._model(value) if options.lyapunov is None else {"formula": options.lyapunov},
            "controller": self._model(controller),
            "law": None if options.law is None else written_law(system, options.law),
            "system": system.text,
            "plant_folder": self._relative(system.folder or Path.cwd()) if plant_files else None,
            "plant_files": self.files(plant_files),
            "deploy": {name: getattr(system.deploy, name) for name in SETTINGS},
        }

    def _model(self, model: LoadedModel | None) -> dict[str, Any] | None:
        if model is None:
            return None
        if not model.files:
            raise InputError(
                f"{self._path}: a certificate names model files, and {model.name} is only in memory. Save it as ONNX "
                "and check that file."
            )
        return {"files": self.files(model.files), "output": model.output}

    def files(self, paths: Iterable[Path]) -> list[dict[str, str]]:
        return [{"path": self._relative(path), "sha256": file_hash(path)} for path in paths]

    def _relative(self, path: Path) -> str:
        whole = path.parent.resolve() / path.name
        try:
            return Path(os.path.relpath(whole, self._path.resolve().parent)).as_posix()
        except ValueError:  # it is on another drive
            return whole.as_posix()


def write_document(path: Path, verdict: str, entries: dict[str, Any]) -> None:
    document = json_ready({"format": FORMAT, "version": VERSION, "certify": __version__, "verdict": verdict} | entries)
    write_whole(path, json.dumps(document | {"checksum": checksum(document)}, indent=1) + "\n")


class CertificateWriter:
    """Made before the proof, so that the hashes are those of the files that were read."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem, options: Options) -> None:
        self._path, system = Path(path), problem.system
        commands = {"commands": asdict(problem.loop.closed.commands) if system.waiting_names else None}
        self._subject = Subject(self._path, system, problem.value, problem.controller, options).entries | commands

    def write(self, result: Verification) -> list[str]:
        """Returns warnings about what the certificate lacks."""
        setting, findings = result.setting, result.findings.items()
        kept = {name: one for name, one in findings if one.condition.required or one.status == "verified"}
        write_document(
            self._path,
            result.verdict,
            {
                # Not the margin that the engine happened to reach: the claim is the one that was asked for.
                "levels": asdict(setting.levels),
                **self._subject,
                "boundary": "inward" if setting.inward else None,
                "require_asymptotic": setting.require_asymptotic,
                **({"contains": [asdict(box) for box in setting.contains]} if setting.contains else {}),
                "steps": setting.steps,
                **({"cost_factors": [factors.gamma, factors.beta]} if (factors := setting.cost_factors) else {}),
                "tube": setting.tube and asdict(setting.tube),
                "funnel": setting.funnel and _funnel(setting.funnel),
                "conditions": {name: _condition(finding) for name, finding in kept.items()},
            },
        )
        return [
            f"{self._path} holds no subdivision for `{name}`, so `certify replay` cannot confirm it."
            for name, finding in kept.items()
            if result.conditions_hold
            and finding.status == "verified"
            and any(ruling.answer.cover is None for ruling in finding.rulings)
        ]


def _condition(finding: Finding) -> dict[str, Any]:
    ruling, covers = finding.ruling, [one.answer.cover for one in finding.rulings if finding.status == "verified"]
    return {
        "status": finding.status,
        "solver": ruling.solver,
        "witness": ruling.answer.witness,
        "claim": finding.index if finding.status == "refuted" else 0,
        "tube": ruling.disproof and asdict(ruling.disproof.tube),
        "subdivisions": [
            cover and _evidence(cover) for cover in (ruling.disproof.covers if ruling.disproof else covers)
        ],
    }


def _funnel(funnel: Funnel) -> dict[str, Any]:
    ellipsoids = [{"centre": one.centre, "metric": one.metric} for one in funnel.ellipsoids]
    table = {"level": funnel.level, "ellipsoids": ellipsoids, "rate": funnel.rate, "radius": funnel.radius}
    table |= {"hold": asdict(funnel.hold), "slopes": asdict(funnel.slopes)} if funnel.hold and funnel.slopes else {}
    return table | ({"by_directions": True} if funnel.by_directions else {})


def _evidence(evidence: Evidence) -> dict[str, Any]:
    if isinstance(evidence, BlockProof):
        shares = {"shares": asdict(evidence.shares)} if evidence.shares else {}
        return {**shares, "parts": [_evidence(part) for part in evidence.parts]}
    return asdict(evidence) if isinstance(evidence, MatrixProof) else _subdivision(evidence)


def _subdivision(cover: Cover) -> dict[str, Any]:
    proof, roots = subdivision(cover), []
    for root, tree in zip(proof.roots, proof.trees, strict=True):
        words = " ".join("." if axis == LEAF else str(axis) for axis in tree)
        roots.append({"low": root.low, "high": root.high, "tree": words})
    return {"origin": proof.origin, "matrix": proof.matrix, "roots": roots}


def subdivision(cover: Cover) -> Subdivision:
    """The engine's boxes in the form that the second checker takes."""
    inside = (cover.region == index for index in range(len(cover.roots)))
    trees = (
        split_axes(root, cover.low[rows], cover.high[rows]) for root, rows in zip(cover.roots, inside, strict=True)
    )
    return Subdivision(cover.origin, cover.matrix, cover.roots, tuple(trees))


def split_axes(root: Box, low: Array, high: Array) -> list[int]:
    """A tree with these leaves, breadth first. Each cell is halved across an axis whose middle no leaf straddles."""
    tree: list[int] = []
    cell = np.zeros(len(low), dtype=np.intp)  # of each leaf, among the cells of this depth; kept sorted
    bottom, top = root.low[None].astype(float), root.high[None].astype(float)
    while len(cell):
        middle, counts = 0.5 * bottom + 0.5 * top, np.bincount(cell, minlength=len(bottom))
        straddled = np.logical_or.reduceat((low < middle[cell]) & (middle[cell] < high), np.cumsum(counts) - counts)
        free, split = ~straddled & (bottom < middle) & (middle < top), counts > 1
        if not (counts.all() and free[split].any(axis=1).all()):
            raise ValueError("these boxes are not the leaves of a bisection")
        axes = free.argmax(axis=1)
        tree += np.where(split, axes, LEAF).tolist()
        low, high, cell = low[split[cell]], high[split[cell]], cell[split[cell]]
        upper_half = low[np.arange(len(cell)), axes[cell]] >= middle[cell, axes[cell]]
        cell = 2 * (np.cumsum(split) - 1)[cell] + upper_half
        order = np.argsort(cell, kind="stable")
        low, high, cell = low[order], high[order], cell[order]
        bottom, top = np.repeat(bottom[split], 2, axis=0), np.repeat(top[split], 2, axis=0)
        pairs, axes = 2 * np.arange(split.sum()), axes[split]
        top[pairs, axes] = bottom[pairs + 1, axes] = middle[split, axes]
    return tree
