"""The deterministic `predict` of a saved agent, as an ONNX model for the usual reader."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from adapters.agents.pickles import Weights, array_of, name_of
from adapters.proto import pb
from solvers.errors import InputError

_LIBRARY = "stable_baselines3"
# By torch's class, which the library calls with no arguments. The defaults of each ONNX operator are the same.
_ACTIVATIONS = {
    **{"Tanh": "Tanh", "ReLU": "Relu", "ELU": "Elu", "LeakyReLU": "LeakyRelu", "GELU": "Gelu", "Mish": "Mish"},
    **{"Sigmoid": "Sigmoid", "Softsign": "Softsign", "Hardswish": "HardSwish", "Identity": "Identity"},
}
# These bear on training, on the critic or on the sizes of layers, which the weights show.
_HARMLESS = {
    *("net_arch", "ortho_init", "log_std_init", "full_std", "use_expln", "normalize_images", "n_critics"),
    *("optimizer_class", "optimizer_kwargs", "share_features_extractor"),
}
_UNDERSTOOD = {"activation_fn", "use_sde", "clip_mean", "squash_output", "features_extractor_class"}


@dataclass(frozen=True, eq=False)
class Statistics:
    """Those of `VecNormalize`, which gives the policy clip((observation - mean) / sqrt(variance + epsilon), ±limit)."""

    mean: np.ndarray
    variance: np.ndarray
    epsilon: float
    limit: float


def refuse(what: str) -> NoReturn:
    raise InputError(f"it has {what}, which cannot be read from a saved agent. Export the policy to ONNX.")


class _Chain:
    """An ONNX graph in which each operator takes the result of the one before."""

    def __init__(self) -> None:
        self.nodes: list[pb.NodeProto] = []
        self.constants: list[pb.TensorProto] = []
        self.last = "observation"

    def then(self, operator: str, *others: Any, **attributes: Any) -> str:
        self.last = self.beside(operator, self.last, *others, **attributes)
        return self.last

    def beside(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
        self.nodes.append(helper.make_node(operator, names, [name := f"value{len(self.nodes)}"], **attributes))
        return name

    def clip(self, low: Any, high: Any) -> None:
        self.then("Max", np.asarray(low, np.float64))
        self.then("Min", np.asarray(high, np.float64))

    def _constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant{len(self.constants)}"))
        return self.constants[-1].name


def policy_model(saved: Mapping[str, Any], weights: Weights, statistics: Statistics | None) -> pb.ModelProto:
    """`saved` holds the agent's `policy_class`, `policy_kwargs` and two spaces."""
    settings, chain, size = saved["policy_kwargs"], _Chain(), observation_size(saved["observation_space"])
    if unknown := settings.keys() - _HARMLESS - _UNDERSTOOD:
        refuse(f"the setting `{min(unknown)}` in its policy_kwargs")
    flatten = f"{_LIBRARY}.common.torch_layers.FlattenExtractor"
    if "features_extractor_class" in settings and name_of(settings["features_extractor_class"]) != flatten:
        refuse("a features extractor of its own")
    if statistics is not None:
        chain.then("Sub", statistics.mean)
        chain.then("Div", chain.beside("Sqrt", chain.beside("Add", statistics.variance, statistics.epsilon)))
        if statistics.limit < np.inf:
            chain.clip(-statistics.limit, statistics.limit)
    is_squashed = _network(chain, name_of(saved["policy_class"]), settings, weights)
    _action(chain, saved["action_space"], is_squashed)
    chain.nodes.append(helper.make_node("Cast", [chain.last], ["action"], to=TensorProto.DOUBLE))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, [1, width])]
        for name, width in (("observation", size), ("action", None))
    ]
    graph = helper.make_graph(chain.nodes, "agent", ends[0], ends[1], chain.constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9)
    helper.set_model_props(model, {"agent's actions": _kind(saved["action_space"])})
    return model


def observation_size(space: Any) -> int:
    if _kind(space) != "Box" or (low := array_of(space.state["low"])).dtype == np.uint8:
        refuse("observations that are not a Box of real numbers")
    return low.size


def _kind(space: Any) -> str:
    return str(space.name).rpartition(".")[2] if space.name.startswith(("gymnasium.spaces.", "gym.spaces.")) else ""


def _network(chain: _Chain, policy: str, settings: Mapping[str, Any], weights: Weights) -> bool:
    """Adds the layers from the observation to the mean action. True if that is squashed into [-1, 1]."""
    default = "Relu"
    if policy == f"{_LIBRARY}.common.policies.ActorCriticPolicy":
        layers, default = [*_layers(weights, "mlp_extractor.policy_net"), "action_net"], "Tanh"
        is_squashed = bool(settings.get("squash_output"))
    elif policy == f"{_LIBRARY}.sac.policies.SACPolicy":
        layers, is_squashed = (
            [*_layers(weights, "actor.latent_pi"), *(_layers(weights, "actor.mu") or ["actor.mu"])],
            True,
        )
    elif policy == f"{_LIBRARY}.td3.policies.TD3Policy":
        layers, is_squashed = _layers(weights, "actor.mu"), True
    elif policy == f"{_LIBRARY}.dqn.policies.DQNPolicy":
        layers, is_squashed = _layers(weights, "q_net.q_net"), False
    else:
        refuse(f"a policy other than the MlpPolicy of PPO, A2C, SAC, TD3, DDPG or DQN ({policy or 'its own class'})")
    if not layers or any("features_extractor" in name or "shared_net" in name for name in weights.names):
        refuse("layers outside its policy's own network")
    activation = _activation(settings["activation_fn"]) if "activation_fn" in settings else default
    for layer in layers:
        chain.then("Gemm", weights[f"{layer}.weight"], weights[f"{layer}.bias"], transB=1)
        if layer != layers[-1] and activation == "SiLU":
            chain.then("Mul", chain.beside("Sigmoid", chain.last))
        elif layer != layers[-1]:
            chain.then(activation)
    if "SAC" in policy and settings.get("use_sde") and (limit := float(settings.get("clip_mean", 2.0))) > 0:
        chain.clip(-limit, limit)
    if is_squashed:
        chain.then("Tanh")
    return is_squashed


def _layers(weights: Weights, prefix: str) -> list[str]:
    """Those of a Sequential in which linear layers alternate with activations that have no weights."""
    names = {name for name in weights.names if name.startswith(f"{prefix}.") and name.split(".")[-2].isdigit()}
    layers = [f"{prefix}.{index}" for index in range(0, len(names), 2)]
    if names != {f"{layer}.{part}" for layer in layers for part in ("weight", "bias")}:
        refuse("layers other than linear ones and activations")
    return layers


def _activation(kind: Any) -> str:
    module, _, name = name_of(kind).rpartition(".")
    if not module.startswith("torch.nn.modules.") or name not in (*_ACTIVATIONS, "SiLU"):
        refuse(f"the activation {name or 'of its own'}")
    return _ACTIVATIONS.get(name, name)


def _action(chain: _Chain, space: Any, is_squashed: bool) -> None:
    kind = _kind(space)
    if kind == "Box":
        low, high = (array_of(space.state[end]).astype(np.float64).ravel() for end in ("low", "high"))
        if not is_squashed:
            return chain.clip(low, high)
        for operator, other in (("Add", 1.0), ("Mul", 0.5), ("Mul", chain.beside("Sub", high, low)), ("Add", low)):
            chain.then(operator, other)
    elif kind in ("Discrete", "MultiDiscrete") and not array_of(space.state.get("start", 0)).any():
        ends = np.cumsum([0, *array_of(space.state["n" if kind == "Discrete" else "nvec"]).ravel()])
        scores = (chain.beside("Slice", chain.last, [start], [end], [1]) for start, end in pairwise(ends))
        chain.last = chain.beside("Concat", *(chain.beside("ArgMax", one, axis=1) for one in scores), axis=1)
    elif kind == "MultiBinary":
        chain.then("Greater", 0.0)
    else:
        refuse("actions that are neither a Box nor choices counted from 0")
