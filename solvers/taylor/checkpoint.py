"""The open boxes of a problem's proofs, in one file, so that a killed run can go on."""

import io
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np

from solvers.branch.boxes import Boxes
from solvers.branch.frame import Frame
from solvers.branch.tree import Tree
from solvers.claim import Box, Claim
from solvers.errors import InputError
from solvers.files import write_whole
from solvers.graph import digest
from solvers.taylor.settings import Settings

FORMAT = "certify checkpoint 2"
_FIRST_FORMAT = "certify checkpoint 1"  # it names no engine, and the one that wrote it could close a box wrongly
ENGINE = 2  # raise this whenever a fault is fixed that could close a box wrongly
_BOX_FIELDS = [field.name for field in fields(Boxes)]


class Checkpoint:
    """A NumPy archive. Each claim's arrays are named by a hash of that claim, so no other can pick them up."""

    def __init__(self, path: Path, problem: str) -> None:
        self._path = path
        self._arrays = {"format": np.array(FORMAT), "engine": np.array(ENGINE), "problem": np.array(problem)}
        self.warnings: tuple[str, ...] = ()
        if not path.exists():
            self._write()  # a path that cannot be written is better found now
            return
        remedy = "Delete it to start again, or give another path."
        try:
            with zipfile.ZipFile(path) as archive:
                stored = {name[:-4]: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}
        except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: it is damaged, or not a checkpoint ({error}). {remedy}") from error
        if str(stored.get("format")) not in (FORMAT, _FIRST_FORMAT):
            raise InputError(f"{path}: it is not a checkpoint that this release can read. {remedy}")
        if str(stored.get("engine")) != str(ENGINE):
            self.warnings = (
                f"{path}: this checkpoint is from another release, whose engine may have closed boxes wrongly. Its "
                "work is proved again, and the file is replaced.",
            )
            return
        if str(stored.get("problem")) != problem:
            raise InputError(f"{path}: this checkpoint is for another problem (model, system or levels). {remedy}")
        self._arrays = stored

    def load(self, claim: Claim, keep_leaves: bool) -> tuple[Settings, Tree] | None:
        prefix = _digest(claim)
        entry = {name.removeprefix(prefix): array for name, array in self._arrays.items() if name.startswith(prefix)}
        if not entry or (keep_leaves and "leaves.low" not in entry):
            return None
        try:
            frame = Frame(entry["origin"], entry["matrix"], Box(*entry["root"])) if "matrix" in entry else None
            tree = Tree.start(claim, frame)
            pending = Boxes(*(entry[f"open.{name}"] for name in _BOX_FIELDS))
            tree.pending = [pending] if len(pending) else []
            tree.leaves = [Boxes(*(entry[f"leaves.{name}"] for name in _BOX_FIELDS))] if keep_leaves else None
            order, ridge_order, *switches, tree.boxes = entry["counts"].tolist()
            tree.margin = float(entry["margin"])
        except KeyError as error:
            raise InputError(f"{self._path}: this checkpoint lacks {error}. Delete it to start again.") from error
        return Settings(order, ridge_order, frame, *map(bool, switches)), tree

    def save(self, claim: Claim, settings: Settings, tree: Tree) -> None:
        """The caller holds the tree still."""
        if tree.given_up > sum(map(len, tree.stuck)):
            return  # some open boxes are forgotten, so this state is no place to go on from
        entry = {
            "counts": np.array(
                [settings.order, settings.ridge_order, settings.tighten, settings.bend, settings.trim, tree.boxes]
            ),
            "margin": np.array(tree.margin),
        }
        if frame := tree.frame:
            entry |= {
                "origin": frame.origin,
                "matrix": frame.matrix,
                "root": np.array([frame.root.low, frame.root.high]),
            }
        for group, parts in (("open", [tree.open(), *tree.stuck]), ("leaves", tree.leaves)):
            if parts is not None:
                arrays = Boxes.join([tree.roots[:0], *parts]).arrays()
                entry |= {f"{group}.{name}": array for name, array in zip(_BOX_FIELDS, arrays, strict=True)}
        prefix = _digest(claim)
        self._arrays = {name: array for name, array in self._arrays.items() if not name.startswith(prefix)}
        self._arrays |= {prefix + name: array for name, array in entry.items()}
        self._write()

    def _write(self) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **self._arrays)
        write_whole(self._path, content.getvalue())


def _digest(claim: Claim) -> str:
    shapes = [(one.relation, float(one.bound), len(one.needs)) for one in claim.alternatives]
    sides = [(box.low.tolist(), box.high.tolist()) for box in claim.regions]
    return digest([claim.input, *claim.nodes()], shapes, sides) + "."
