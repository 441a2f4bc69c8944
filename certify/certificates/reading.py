"""Reads a certificate, and refuses one that is damaged."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from certify.certificates.contents import (
    FORMAT,
    LEAF,
    VERSION,
    Certificate,
    StoredCondition,
    StoredModel,
    Subdivision,
    checksum,
)
from certify.specification.levels import Levels
from certify.systems import parse_system
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Array

_REMEDY = "Write it again with `certify check --certificate`."
_STATUSES = ("verified", "refuted", "unknown")


class _DamagedError(Exception):
    pass


def read_certificate(path: Path) -> Certificate:
    document = _document(path)
    try:
        if (version := _field(document, "version", int)) != VERSION:
            raise InputError(f"{path}: its format is version {version}, and this reads {VERSION}. Upgrade certify.")
        system = parse_system(_field(document, "system", str), f"{path} (the system in it)")
        conditions, folder = _field(document, "conditions", dict), path.resolve().parent
        controller = _field(document, "controller", dict | None)
        return Certificate(
            _status(document, "verdict"),
            system,
            _model(_field(document, "value", dict), folder),
            None if controller is None else _model(controller, folder),
            _levels(_field(document, "levels", dict)),
            {name: _condition(_field(conditions, name, dict), len(system.states)) for name in conditions},
            intact=_field(document, "checksum", str) == checksum(document),
        )
    except _DamagedError as error:
        raise InputError(f"{path}: this certificate is damaged: {error}. {_REMEDY}") from None


def _document(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON: {error}" if data.strip() else "it is empty"
        raise InputError(f"{path}: this is not a certificate, or a damaged one ({cause}). {_REMEDY}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path}: this is not a certificate. Write one with `certify check --certificate`.")
    return document


def _field(table: Any, key: str, kind: Any) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise _DamagedError(f"`{key}` is missing")
    if not isinstance(table[key], kind) or isinstance(table[key], bool):
        raise _DamagedError(f"`{key}` holds the wrong kind of value")
    return table[key]


def _status(table: dict[str, Any], key: str) -> str:
    if _field(table, key, str) not in _STATUSES:
        raise _DamagedError(f"`{key}` is not one of {', '.join(_STATUSES)}")
    return str(table[key])


def _numbers(table: Any, key: str, shape: tuple[int, ...]) -> Array:
    values = np.array(_field(table, key, list | float | int), dtype=object)
    if values.shape != shape or not all(type(one) in (int, float) and abs(one) < 1e308 for one in values.flat):
        raise _DamagedError(f"`{key}` should hold {math.prod(shape)} finite number{'s' * (math.prod(shape) != 1)}")
    return values.astype(np.float64)


def _levels(table: dict[str, Any]) -> Levels | None:
    c1, c2, eps, mu = (
        None if _field(table, key, object) is None else float(_numbers(table, key, ()))
        for key in ("c1", "c2", "eps", "mu")
    )
    if eps is None or eps <= 0 or (mu or 0) < 0:
        raise _DamagedError("`eps` must be positive, and `mu` must not be negative")
    return None if c1 is None or c2 is None else Levels(c1, c2, eps, mu)


def _model(table: dict[str, Any], folder: Path) -> StoredModel:
    files = [(_field(one, "path", str), _field(one, "sha256", str)) for one in _field(table, "files", list)]
    if not files or not all(name and name.isprintable() for name in (name.replace("\n", " ") for name, _ in files)):
        raise _DamagedError("`files` does not name the model")
    return StoredModel(tuple((folder / name, digest) for name, digest in files), _field(table, "output", str | None))


def _condition(table: dict[str, Any], n: int) -> StoredCondition:
    proof, witness = _field(table, "subdivision", dict | None), _field(table, "witness", list | None)
    return StoredCondition(
        _status(table, "status"),
        _field(table, "solver", str | None),
        None if proof is None else _subdivision(proof, n),
        None if witness is None else _numbers(table, "witness", (n,)),
    )


def _subdivision(table: dict[str, Any], n: int) -> Subdivision:
    roots = _field(table, "roots", list)
    axes = {str(axis): axis for axis in range(n)} | {".": LEAF}
    try:
        trees = tuple([axes[word] for word in _field(root, "tree", str).split()] for root in roots)
    except KeyError:
        raise _DamagedError("a `tree` holds something other than axes and dots") from None
    boxes = tuple(Box(_numbers(root, "low", (n,)), _numbers(root, "high", (n,))) for root in roots)
    return Subdivision(_numbers(table, "origin", (n,)), _numbers(table, "matrix", (n, n)), boxes, trees)
