"""The files of a repair: the models under their two names, and the state that a later run goes on from."""

import base64
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

import adapters
from adapters.proto import pb
from certify.specification.controller import control_law
from certify.specification.problem import Problem, load_problem
from certify.support.outputs import unverified
from certify.synthesis.goal import Pool, Tactics
from certify.synthesis.loss import Models
from certify.synthesis.rounds import Progress, Round
from certify.training.saving import save_model
from solvers.errors import InputError
from solvers.files import write_whole

_VERSION = 1


@dataclass(frozen=True)
class Files:
    value: Path
    controller: Path | None

    @property
    def unverified(self) -> "Files":
        return Files(unverified(self.value), self.controller and unverified(self.controller))

    @property
    def state(self) -> Path:
        return self.value.with_name(f"{self.value.stem}.resume.json")

    @property
    def paths(self) -> list[Path]:
        return [self.value] if self.controller is None else [self.value, self.controller]

    def write(self, models: Models, original: Problem) -> Problem:
        """Writes the models, and returns the problem that reading them back gives."""
        system = original.system
        save_model(models.value, self.value, "value", "retrain", system)
        if self.controller is not None:
            law = models.controller or control_law(system, models.value, None)
            save_model(law, self.controller, "controller", "retrain", system)
        rewritten = self.controller is not None and models.controller is not None
        return load_problem(self.value, system, self.controller if rewritten else original.controller)


def save_state(path: Path, identity: str, progress: Progress, certified: float) -> None:
    state = {
        "version": _VERSION,
        "problem": identity,
        "certified": certified,
        "models": _packed(progress.models),
        "best": _packed(progress.best),
        "score": progress.score,
        "tactics": asdict(progress.tactics),
        "pool": {name: points.tolist() for name, points in progress.pool.points.items()},
        "rounds": [asdict(one) for one in progress.rounds],
    }
    write_whole(path, json.dumps(state))


def load_state(path: Path, identity: str, states: int) -> tuple[Progress, float]:
    """The progress, and the share of the domain that the original model certifies."""
    remedy = "Leave out --resume to start afresh."
    try:
        state = json.loads(path.read_bytes())
        if state["version"] != _VERSION:
            raise InputError(f"another version of certify wrote it. {remedy}")
        if state["problem"] != identity:
            raise InputError(f"it belongs to another model, system, seed or set of levels. {remedy}")
        pool = Pool({name: np.array(points, float).reshape(-1, states) for name, points in state["pool"].items()})
        models, best, tactics = _unpacked(state["models"]), _unpacked(state["best"]), Tactics(**state["tactics"])
        rounds = [Round(**one) for one in state["rounds"]]
        return Progress(models, tactics, best, float(state["score"]), pool, rounds), float(state["certified"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: there is no run to resume ({error.strerror}). {remedy}") from None
    except (ValueError, KeyError, TypeError, AttributeError, DecodeError):
        raise InputError(f"{path}: it is damaged. {remedy}") from None


def _packed(models: Models) -> list[str]:
    graphs = [models.value] if models.controller is None else [models.value, models.controller]
    return [base64.b64encode(adapters.to_onnx(graph).SerializeToString()).decode() for graph in graphs]


def _unpacked(texts: Any) -> Models:
    value, *rest = (adapters.load(pb.ModelProto.FromString(base64.b64decode(text))).graph for text in texts)
    return Models(value, rest[0] if rest else None)
