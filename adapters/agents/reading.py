"""The archive of a saved agent, and the statistics of `VecNormalize` that go with it."""

import base64
import io
import json
import os
import pickle
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from adapters import limits
from adapters.agents.pickles import Weights, array_of, member, unpickled
from adapters.agents.policy import Statistics, observation_size, policy_model
from adapters.model import LoadedModel
from adapters.reader import read_onnx
from adapters.request import ReadRequest
from solvers.errors import InputError

_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space")


def read_agent(source: Any, name: str, request: ReadRequest) -> LoadedModel:
    """`source` is the path of an archive, or the agent itself."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    beside = _statistics_file(path) if path else None
    try:
        with zipfile.ZipFile(path or _saved(source)) as archive:
            data, weights = json.loads(member(archive, "data")), Weights(member(archive, "policy.pth"))
        saved = {key: _entry(data, key) for key in _NEEDED}
        wrapper = _contents(beside) if beside else None if path else _pickled_wrapper(source)
        statistics = wrapper and _statistics(wrapper, observation_size(saved["observation_space"]))
        proto = policy_model(saved, weights, statistics or None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged pickle or archive can raise anything
        files = f"it, or {beside.name}," if beside else "it"
        cause = f"{type(error).__name__}: {error!s:.100}"
        raise InputError(f"{files} is damaged, or of an unknown form ({cause}). Save it again.") from error
    model = read_onnx(proto, name, request, tuple(one for one in (path, beside) if one))
    if wrapper is not None or not (sign := _sign_of_normalising(data, path)):
        return model
    place = (
        f"save them beside it, as {path.stem}.vecnormalize.pkl"
        if path
        else "load the agent with that wrapper as its env"
    )
    warning = (
        f"{name}: it seems to have been trained with VecNormalize, since {sign}. It is read without those statistics. "
        f"If it needs them, {place}."
    )
    return replace(model, warnings=(*model.warnings, warning))


def _saved(agent: Any) -> io.BytesIO:
    agent.save(buffer := io.BytesIO())
    return buffer


def _pickled_wrapper(agent: Any) -> bytes | None:
    wrapper = agent.get_vec_normalize_env()
    return None if wrapper is None else pickle.dumps(wrapper)


def _entry(data: Mapping[str, Any], key: str) -> Any:
    """The library loads the pickled form. What stands beside that in the JSON only describes it."""
    value = data[key]
    is_pickled = isinstance(value, dict) and ":serialized:" in value
    return unpickled(base64.b64decode(value[":serialized:"])) if is_pickled else value


def _statistics_file(path: Path) -> Path | None:
    """Only a file that is named after the agent counts: by our own rule, the RL Zoo's, or CheckpointCallback's."""
    places = [path.with_suffix(".vecnormalize.pkl"), path.with_suffix("") / "vecnormalize.pkl"]
    if checkpoint := re.fullmatch(r"(.*)(_\d+_steps)", path.stem):
        places.append(path.with_name(f"{checkpoint[1]}_vecnormalize{checkpoint[2]}.pkl"))
    return next((place for place in places if place.is_file()), None)


def _contents(path: Path) -> bytes:
    limits.at_most(path.stat().st_size, limits.FILE_BYTES, f"bytes in {path.name}")
    if not (data := path.read_bytes()):
        raise EOFError("the file is empty")
    return data


def _statistics(data: bytes, size: int) -> Statistics | None:
    """None if only the rewards were normalised."""
    wrapper = unpickled(data)
    if wrapper.name != "stable_baselines3.common.vec_env.vec_normalize.VecNormalize":
        raise InputError(
            f"its statistics hold a {wrapper.name}, not a VecNormalize. Write them with VecNormalize.save."
        )
    if not wrapper.state["norm_obs"]:
        return None
    mean, variance = (array_of(wrapper.state["obs_rms"].state[key]).astype(float).ravel() for key in ("mean", "var"))
    if not size == mean.size == variance.size:
        raise InputError(f"it observes {size} values, and its statistics are of {mean.size}. Give it its own.")
    return Statistics(mean, variance, *(float(array_of(wrapper.state[key])) for key in ("epsilon", "clip_obs")))


def _sign_of_normalising(data: Mapping[str, Any], path: Path | None) -> str | None:
    """The archive does not say. But it keeps the last observation, and under that wrapper its raw form too."""
    with suppress(Exception):  # an agent that was never trained has neither
        seen, raw = (array_of(_entry(data, key)) for key in ("_last_obs", "_last_original_obs"))
        if "buffer_size" not in data:
            return "it keeps its last observation in two forms" if (seen != raw).any() else None
        # Without the wrapper, an off-policy agent keeps the observation before the last there.
        space = _entry(data, "observation_space").state
        if ((seen < array_of(space["low"])) | (seen > array_of(space["high"]))).any():
            return "its last observation lies outside its own space"
        lengths = [one["l"] for one in _entry(data, "ep_info_buffer").items.values()]
        steps = data["num_timesteps"] // data["n_envs"]
        was_reset = bool(lengths) and (steps % lengths[-1] == 0 or steps == sum(lengths))
        if not was_reset and np.linalg.norm(seen - raw) > 0.5 * max(np.linalg.norm(seen), np.linalg.norm(raw)):
            return "the two observations that it keeps are far apart"
    with suppress(OSError):
        named = (one.name for one in path.parent.glob("*.pkl") if "normal" in one.name.lower()) if path else ()
        return next(
            (f"{name} lies beside it" for name in sorted(named) if name.count(".") == 1 and "_steps" not in name), None
        )
    return None
