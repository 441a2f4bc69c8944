"""The file from which a later run goes on with a repair."""

import base64
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from google.protobuf.message import DecodeError

import adapters
from adapters.proto import pb
from certify.synthesis.attempts import Round
from certify.synthesis.task import Models
from solvers.errors import InputError
from solvers.files import write_whole

_VERSION = 2  # version 1 has the same keys, and more that steered its own way of training


@dataclass(frozen=True, eq=False)
class Saved:
    models: Models  # after the last round
    rounds: list[Round]
    certified: float  # the share of the domain that the original models certify


def save_state(path: Path, identity: str, saved: Saved) -> None:
    graphs = [graph for graph in (saved.models.value, saved.models.controller) if graph is not None]
    models = [base64.b64encode(adapters.to_onnx(graph).SerializeToString()).decode() for graph in graphs]
    state = {"version": _VERSION, "problem": identity, "certified": saved.certified, "models": models}
    write_whole(path, json.dumps(state | {"rounds": [asdict(one) for one in saved.rounds]}))


def load_state(path: Path, identity: str) -> Saved:
    remedy = "Leave out --resume to start afresh."
    try:
        state = json.loads(path.read_bytes())
        if state["version"] not in (1, _VERSION):
            raise InputError(f"another version of certify wrote it. {remedy}")
        if state["problem"] != identity:
            raise InputError(f"it belongs to another model, system, seed or set of levels. {remedy}")
        value, *rest = (adapters.load(pb.ModelProto.FromString(base64.b64decode(one))).graph for one in state["models"])
        rounds = [Round(**one) for one in state["rounds"]]
        return Saved(Models(value, rest[0] if rest else None), rounds, float(state["certified"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: there is no run to resume ({error.strerror}). {remedy}") from None
    except (ValueError, KeyError, TypeError, AttributeError, DecodeError):
        raise InputError(f"{path}: it is damaged. {remedy}") from None
