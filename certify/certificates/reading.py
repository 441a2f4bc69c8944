"""Reads a certificate, and refuses one that is damaged."""

import json
import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from certify.certificates.checker.checker import LEAF, DividedProof, Proof, Subdivision
from certify.certificates.contents import (
    FORMAT,
    VERSION,
    Certificate,
    ReachCertificate,
    StoredCondition,
    StoredModel,
    checksum,
)
from certify.loop.hold import Hold
from certify.specification.conditions import ALWAYS
from certify.specification.cost_factors import CostFactors
from certify.specification.funnel import Ellipsoid, Funnel
from certify.specification.levels import Levels
from certify.specification.problem import with_law
from certify.specification.tube import Tube
from certify.support.textfile import shorten
from certify.systems import parse_system, with_deployment
from certify.systems.deployment import SETTINGS
from certify.systems.system import System
from solvers.claim import Box
from solvers.errors import InputError
from solvers.flow.slopes import Slopes
from solvers.graph import Array
from solvers.multipliers import Confinement, MatrixProof, MatrixStep, Shares
from solvers.reach.pace import DEEPEST, FollowingEffort

MAX_BYTES = 256 << 20  # a proof keeps some millions of boxes at most, at about five bytes each
_HEAD_BYTES = 1 << 16
_BEFORE_TEXT = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"  # spaces, and the marks of any encoding
_REMEDY = "Write it again with `certify check --certificate`."
_KEYS = {
    *("format", "version", "certify", "checksum", "verdict", "levels", "boundary", "conditions", "tube"),
    *("value", "controller", "law", "system", "plant_folder", "plant_files", "deploy"),
    *("require_asymptotic", "funnel", "contains", "commands", "steps", "cost_factors"),
}
_REACH_KEYS = {
    *("format", "version", "certify", "checksum", "verdict", "reach"),
    *("value", "controller", "law", "system", "plant_folder", "plant_files", "deploy"),
}
_PROOF_KEYS = {"share", "unit", "effort", "region", "witness", "tree", "leaves"}
_STATUSES = ("verified", "refuted", "unknown")


class _DamagedError(Exception):
    pass


def read_certificate(path: Path) -> Certificate | ReachCertificate:
    document = _document(path)
    try:
        if (version := _field(document, "version", int)) not in range(1, VERSION + 1):
            raise InputError(f"{path}: its format is version {version}, and this reads {VERSION}. Upgrade certify.")
        intact = _field(document, "checksum", str) == checksum(document)
        if "reach" in document:
            return _reach_certificate(document, path, intact)
        document = _from_version_1(document) if version == 1 else document
        return _certificate(_from_version_2(document) if version < 3 else document, path, intact)
    except _DamagedError as error:
        raise InputError(f"{path}: this certificate is damaged: {error}. {_REMEDY}") from None


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew the ideal loop in continuous time, and one claim for each condition."""
    conditions = {
        name: {"claim": 0, "tube": None, "subdivisions": [_field(one, "subdivision", dict | None)]} | one
        for name, one in _field(document, "conditions", dict).items()
    }
    added: dict[str, Any] = dict.fromkeys(("law", "plant_folder", "boundary", "tube", "funnel"))
    added["require_asymptotic"] = False
    added |= {"plant_files": [], "deploy": {"period": None, "delay": 0.0, "precision": None}}
    levels = {"half_axes": None} | _field(document, "levels", dict)
    return added | document | {"conditions": conditions, "levels": levels}


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """Version 2 knew no clock and no constants."""
    deploy = {"clock": None, "delay_samples": 0} | _field(document, "deploy", dict)
    return {"commands": None, "steps": []} | document | {"deploy": deploy}


def _certificate(document: dict[str, Any], path: Path, intact: bool) -> Certificate:
    if unknown := document.keys() - _KEYS:
        raise _DamagedError(f"it holds `{shorten(min(unknown))}`, which this release does not know")
    folder, conditions = path.resolve().parent, _field(document, "conditions", dict)
    plant_folder = folder / (_field(document, "plant_folder", str | None) or "")
    written = parse_system(_field(document, "system", str), f"{path} (the system in it)", plant_folder)
    system = _as_checked(written, document)
    value, controller = _field(document, "value", dict), _field(document, "controller", dict | None)
    if controller is not None and document["law"] is not None:
        raise _DamagedError("it holds both a `controller` and a `law`, and only one of them can have been proved")
    if (boundary := _field(document, "boundary", str | None)) not in (None, "inward"):
        raise _DamagedError("`boundary` is neither null nor inward")
    contains = _boxes(_field({"contains": []} | document, "contains", list), len(system.states))
    if any((box.low > box.high).any() for box in contains):
        raise _DamagedError("a box of `contains` is empty")
    return Certificate(
        _status(document, "verdict"),
        written,
        system,
        _field(value, "formula", str) if "formula" in value else _model(value, folder),
        None if controller is None else _model(controller, folder),
        _levels(_field(document, "levels", dict), len(system.states)),
        {name: _condition(_field(conditions, name, dict), system) for name in dict.fromkeys([*ALWAYS, *conditions])},
        intact,
        inward=boundary == "inward",
        tube=_tube(document, system),
        plant_files=_files(document, "plant_files", folder),
        funnel=_funnel(_field(document, "funnel", dict | None), system),
        require_asymptotic=_field(document, "require_asymptotic", bool),
        contains=contains,
        law=_field(document, "law", str | None),
        steps=_steps(document, system),
        cost_factors=_cost_factors(document) if "cost_factors" in document else None,
    )


def _reach_certificate(document: dict[str, Any], path: Path, intact: bool) -> ReachCertificate:
    folder, proof = path.resolve().parent, _field(document, "reach", dict)
    if unknown := (document.keys() - _REACH_KEYS) | (proof.keys() - _PROOF_KEYS):
        raise _DamagedError(f"it holds `{shorten(min(unknown))}`, which this release does not know")
    plant_folder = folder / (_field(document, "plant_folder", str | None) or "")
    written = parse_system(_field(document, "system", str), f"{path} (the system in it)", plant_folder)
    value, controller = (_field(document, key, dict | None) for key in ("value", "controller"))
    share, unit, words = (
        _field(proof, "share", list),
        float(_numbers(proof, "unit", ())),
        _field(proof, "tree", str).split(),
    )
    if [type(one) for one in share] != [int, int] or not 0 < share[0] <= share[1] or not unit > 1e-200:
        raise _DamagedError("`share` must be a fraction above zero and up to one, and `unit` must be positive")
    if not all(word == "." or (word.isascii() and word.isdigit() and len(word) < 5) for word in words):
        raise _DamagedError("a `tree` holds something other than axes and dots")
    if controller is not None and _field(document, "law", str | None) is not None:
        raise _DamagedError("it holds both a `controller` and a `law`, and only one of them can have been proved")
    region, witness, centre = _field(proof, "region", dict | None), _field(proof, "witness", dict | None), None
    if region is not None and _field(region, "centre", list | None) is not None:
        centre = _numbers(region, "centre", (len(written.states),))
    if witness is not None:
        start = _numbers(witness, "start", (len(_field(witness, "start", list)),))
        witness = _field(witness, "requirement", str), start, _effort(witness)
    return ReachCertificate(
        verdict=_status(document, "verdict"),
        written=written,
        system=_as_checked(written, document | {"commands": None}),
        value=None if value is None else _field(value, "formula", str) if "formula" in value else _model(value, folder),
        controller=None if controller is None else _model(controller, folder),
        law=_field(document, "law", str | None),
        plant_files=_files(document, "plant_files", folder),
        intact=intact,
        share=Fraction(*share),
        tree=[LEAF if word == "." else int(word) for word in words],
        marks=_field(proof, "leaves", str),
        effort=_effort(proof),
        unit=unit,
        witness=witness,
        region=None if region is None else next(iter(_files(region, "files", folder)), None),
        centre=centre,
    )


def _effort(owner: dict[str, Any]) -> FollowingEffort:
    table = _field(owner, "effort", dict)
    tolerance, unknowns, shortest = (
        float(_numbers(table, "tolerance", ())),
        _field(table, "unknowns", int),
        _field(table, "shortest", int),
    )
    if not (1e-20 < tolerance <= 1 and 0 < unknowns <= 1024 and 0 <= shortest <= DEEPEST):
        raise _DamagedError("`effort` is out of range")
    patience = math.inf if _field(table, "patience", object) is None else float(_numbers(table, "patience", ()))
    return FollowingEffort(tolerance, unknowns, shortest, patience=patience)


def _as_checked(system: System, document: dict[str, Any]) -> System:
    deploy, law = _field(document, "deploy", dict), _field(document, "law", str | None)
    if deploy.keys() != {*SETTINGS}:
        raise _DamagedError(f"`deploy` should hold {', '.join(f'`{name}`' for name in SETTINGS)}")
    system = with_deployment(system, **deploy)
    if (commands := _field(document, "commands", dict | None)) is not None:
        system = replace(system, deploy=replace(system.deploy, commands=_boxes([commands], len(system.inputs))[0]))
    elif system.waiting_names and "reach" not in document:
        raise _DamagedError("`commands` should hold the box of waiting commands")
    return system if law is None else with_law(system, law)


def _document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_HEAD_BYTES)
            if (is_table := data.lstrip(_BEFORE_TEXT).startswith(b"{")) and path.stat().st_size <= MAX_BYTES:
                while len(data) <= MAX_BYTES and (more := file.read(max(len(data), _HEAD_BYTES))):
                    data += more
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    if is_table and max(len(data), path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB, which no certificate is. Check the path.")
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
    if not isinstance(table[key], kind) or (isinstance(table[key], bool) and kind is not bool):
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


def _levels(table: dict[str, Any], n: int) -> Levels | None:
    c1, c2, eps, mu = (
        None if _field(table, key, object) is None else float(_numbers(table, key, ()))
        for key in ("c1", "c2", "eps", "mu")
    )
    axes = (
        None if _field(table, "half_axes", list | None) is None else tuple(_numbers(table, "half_axes", (n,)).tolist())
    )
    if eps is None or eps <= 0 or (mu or 0) < 0:
        raise _DamagedError("`eps` must be positive, and `mu` must not be negative")
    if axes is not None and not 0 < min(axes) <= max(axes) == eps:
        raise _DamagedError("`half_axes` must be positive, with `eps` as the longest")
    return None if c1 is None or c2 is None else Levels(c1, c2, eps, mu, axes)


def _files(table: dict[str, Any], key: str, folder: Path) -> tuple[tuple[Path, str], ...]:
    files = [(_field(one, "path", str), _field(one, "sha256", str)) for one in _field(table, key, list)]
    if not all(name and name.replace("\n", " ").isprintable() for name, _ in files):
        raise _DamagedError(f"`{key}` holds something other than names of files")
    return tuple((folder / name, digest) for name, digest in files)


def _model(table: dict[str, Any], folder: Path) -> StoredModel:
    if not (files := _files(table, "files", folder)):
        raise _DamagedError("`files` does not name the model")
    return StoredModel(files, _field(table, "output", str | None))


def _cost_factors(document: dict[str, Any]) -> CostFactors:
    if (factors := _numbers(document, "cost_factors", (2,))).min() <= 0:
        raise _DamagedError("`cost_factors` must be positive")
    return CostFactors(*factors.tolist())


def _steps(document: dict[str, Any], system: System) -> tuple[float, ...]:
    sizes = _numbers(document, "steps", (len(system.constants) * bool(_field(document, "steps", list)),))
    if len(sizes) and not (sizes.any() and (sizes >= 0).all()):
        raise _DamagedError("`steps` must not be negative, nor all zero")
    return tuple(sizes.tolist())


def _hold(table: dict[str, Any], system: System) -> Hold:
    n = len(system.states)
    try:
        hold = Hold(
            float(_numbers(table, "clock", ())),
            _field(table, "strides", int),
            _numbers(table, "matrix", (n, n)),
            _field(table, "degree", int),
            _depths(table),
            _field(table, "brief", bool),
            _boxes([_field(table, "cover", dict)], n + len(system.inputs))[0],
            _numbers(table, "scale", (2 * n,)),
            _numbers(table, "weights", (n, 2 * n + 2)),
        )
        if hold.clock != system.deploy.clock or not hold.response:
            raise ValueError("its hold is for another clock")
    except ValueError as error:
        raise _DamagedError(str(error)) from None
    return hold


def _tube(owner: dict[str, Any], system: System) -> Tube | Hold | None:
    if (table := _field(owner, "tube", dict | None)) is None:
        return None
    if system.deploy.clock is not None:
        return _hold(table, system)
    n, m = len(system.states), len(system.inputs)
    shapes = {"drift": (n,), "lag": (n,), "scale": (n,), "gain": (m, n), "reach": (m,), "spread": (m,), "push": (n, m)}
    arrays = {key: _numbers(table, key, shape) for key, shape in shapes.items()}
    try:
        return Tube(growth=float(_numbers(table, "growth", ())), power=_field(table, "power", int), **arrays)
    except ValueError as error:
        raise _DamagedError(str(error)) from None


def _slopes(table: dict[str, Any], system: System) -> Slopes:
    shape = len(system.states), len(system.states) + len(system.inputs)
    box, span = _boxes([_field(table, "box", dict)], shape[1])[0], float(_numbers(table, "span", ()))
    return Slopes(span, _depths(table), box, _numbers(table, "matrix", shape), _numbers(table, "spread", shape))


def _depths(table: dict[str, Any]) -> tuple[int, ...]:
    if not all(type(depth) is int for depth in _field(table, "depths", list)):
        raise _DamagedError("`depths` should hold whole numbers")
    return tuple(table["depths"])


def _funnel(table: dict[str, Any] | None, system: System) -> Funnel | None:
    if table is None:
        return None
    n, clocked = len(system.loop_states), system.deploy.clock is not None and bool(system.inputs)
    level, rate, radius = (float(_numbers(table, key, ())) for key in ("level", "rate", "radius"))
    listed = _field(table, "ellipsoids", list)
    n = max([n, *(len(_field(one, "centre", list)) for one in listed)])  # a recurrent controller adds its hidden state
    shapes = [(_numbers(one, "centre", (n,)), _numbers(one, "metric", (n, n))) for one in listed]
    by_directions = _field({"by_directions": False} | table, "by_directions", bool)
    try:
        hold = _hold(_field(table, "hold", dict), system) if clocked else None
        slopes = _slopes(_field(table, "slopes", dict), system) if clocked else None
        return Funnel(level, tuple(Ellipsoid(*shape) for shape in shapes), rate, radius, by_directions, hold, slopes)
    except ValueError as error:
        raise _DamagedError(f"`funnel` is not usable ({error})") from None


def _condition(table: dict[str, Any], system: System) -> StoredCondition:
    witness = _field(table, "witness", list | None)
    return StoredCondition(
        _status(table, "status"),
        _field(table, "solver", str | None),
        tuple(None if proof is None else _proof(proof) for proof in _field(table, "subdivisions", list)),
        None if witness is None else _numbers(table, "witness", (max(len(witness), len(system.states)),)),
        _field(table, "claim", int),
        _tube(table, system),
    )


def _proof(table: Any, whole: bool = True) -> Proof:
    if whole and isinstance(table, dict) and "parts" in table:
        parts = [_proof(part, whole=False) for part in _field(table, "parts", list)]
        return DividedProof(parts, _shares(table["shares"]) if "shares" in table else None)
    if isinstance(table, dict) and "steps" in table:
        return MatrixProof(_listed(table, "centre"), tuple(map(_matrix_step, _field(table, "steps", list))))
    return _subdivision(table)


def _shares(table: Any) -> Shares:
    floors, bounds, multipliers = (_listed(table, key) for key in ("floors", "bounds", "multipliers"))
    return Shares(floors, bounds, _numbers(table, "trades", (len(floors),) * 2), multipliers)


def _matrix_step(table: Any) -> MatrixStep:
    """A bound that is null says nothing."""
    rows = _field(table, "bounds", list)
    if not all(isinstance(row, list) and len(row) == 6 for row in rows):
        raise _DamagedError("each row of `bounds` should hold 6 entries")
    entries = [entry for row in rows for entry in row]
    stated = _listed({"bounds": [0 if entry is None else entry for entry in entries]}, "bounds")
    bounds = np.where([entry is None for entry in entries], np.resize([-np.inf, np.inf], len(entries)), stated)
    if (ellipsoid := _field(table, "ellipsoid", dict | None)) is not None:
        variables = np.array(_indices(ellipsoid, "variables"), dtype=np.intp)
        ellipsoid = Confinement(variables, _numbers(ellipsoid, "metric", (len(variables),) * 2))
    alternatives, region = _indices(table, "alternatives"), _field(table, "region", int | None)
    return MatrixStep(alternatives, bounds.reshape(-1, 6), _listed(table, "multipliers"), ellipsoid, region)


def _listed(table: Any, key: str) -> Array:
    return _numbers(table, key, (len(_field(table, key, list)),))


def _indices(table: Any, key: str) -> tuple[int, ...]:
    if not (values := _field(table, key, list)) or not all(type(one) is int and 0 <= one < 2**31 for one in values):
        raise _DamagedError(f"`{key}` should hold whole numbers")
    return tuple(values)


def _subdivision(table: Any) -> Subdivision:
    roots, n = _field(table, "roots", list), len(_field(table, "origin", list))
    axes = {str(axis): axis for axis in range(n)} | {".": LEAF}
    try:
        trees = tuple([axes[word] for word in _field(root, "tree", str).split()] for root in roots)
    except KeyError:
        raise _DamagedError("a `tree` holds something other than axes and dots") from None
    return Subdivision(_numbers(table, "origin", (n,)), _numbers(table, "matrix", (n, n)), _boxes(roots, n), trees)


def _boxes(tables: list[Any], n: int) -> tuple[Box, ...]:
    return tuple(Box(_numbers(table, "low", (n,)), _numbers(table, "high", (n,))) for table in tables)
