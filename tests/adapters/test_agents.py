"""Saved agents, against stable-baselines3 itself."""

import base64
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import adapters
import certify
from solvers.evaluate import evaluate

sb3 = pytest.importorskip("stable_baselines3")
import gymnasium  # noqa: E402
import torch  # noqa: E402
from gymnasium import spaces  # noqa: E402
from stable_baselines3.common.torch_layers import FlattenExtractor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

LOPSIDED = spaces.Box(np.float32([-0.3, 1.0]), np.float32([0.7, 2.5]))
POINTS = np.random.default_rng(0).uniform(-3, 3, (200, 3)).astype(np.float32)


class Drift(gymnasium.Env):
    def __init__(self, actions=LOPSIDED, observations=None):
        self.action_space, self.observation_space = actions, observations or spaces.Box(-np.inf, np.inf, (3,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.uniform(-9, 9, 3), 0
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state, self.steps = self.state + self.np_random.normal(0, 0.1, 3), self.steps + 1
        return self.state.astype(np.float32), 0.0, False, self.steps == 10, {}


def agent_of(algorithm, environment=None, sde=False, **policy):
    sizes = {"n_steps": 8} if algorithm in ("PPO", "A2C") else {"buffer_size": 100}
    sizes |= ({"batch_size": 8} if algorithm == "PPO" else {}) | ({"use_sde": True} if sde else {})
    policy = {"net_arch": [8, 6]} | policy
    agent = getattr(sb3, algorithm)("MlpPolicy", environment or Drift(), policy_kwargs=policy, seed=0, **sizes)
    with torch.no_grad():
        for weight in agent.policy.parameters():
            weight.normal_(0, 0.6)
    return agent


def assert_same(source, agent, observations=POINTS):
    expected = agent.predict(observations, deterministic=True)[0].reshape(len(POINTS), -1)
    model = adapters.load(source)
    assert evaluate(model.graph, POINTS) == pytest.approx(expected, abs=1e-4)
    assert len(np.unique(expected, axis=0)) > 1
    return model


CASES = [
    *((algorithm, LOPSIDED, {}) for algorithm in ("PPO", "A2C", "SAC", "TD3", "DDPG")),
    *((algorithm, spaces.Discrete(4), {}) for algorithm in ("PPO", "DQN")),
    ("PPO", spaces.MultiDiscrete([3, 2]), {}),
    ("A2C", spaces.MultiBinary(3), {"net_arch": []}),
    ("PPO", LOPSIDED, {"sde": True}),
    ("PPO", LOPSIDED, {"sde": True, "squash_output": True, "net_arch": {"pi": [5], "vf": [7, 7]}}),
    ("SAC", LOPSIDED, {"sde": True}),
    ("SAC", LOPSIDED, {"sde": True, "clip_mean": 0.0, "net_arch": []}),
    ("TD3", LOPSIDED, {"net_arch": [4] * 7, "activation_fn": torch.nn.Tanh}),
    *(
        ("SAC", LOPSIDED, {"activation_fn": getattr(torch.nn, name)})
        for name in ("ELU", "LeakyReLU", "GELU", "SiLU", "Mish", "Sigmoid", "Softsign", "Hardswish", "Identity")
    ),
]


@pytest.mark.parametrize(("algorithm", "actions", "settings"), CASES)
def test_an_agent_is_its_deterministic_predict(algorithm, actions, settings, tmp_path):
    (agent := agent_of(algorithm, Drift(actions), **settings)).save(tmp_path / "agent.zip")
    assert not assert_same(tmp_path / "agent.zip", agent).warnings


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_the_statistics_of_vec_normalize(algorithm, tmp_path):
    wrapper = VecNormalize(DummyVecEnv([lambda: Drift(spaces.Box(-9.0, 9.0, (2,)))]), clip_obs=0.6)
    agent, path = agent_of(algorithm, wrapper).learn(24), tmp_path / "run_24_steps.zip"
    agent.save(path)
    assert "run_24_steps.vecnormalize.pkl" in adapters.load(path).warnings[0]
    assert_same(agent, agent, wrapper.normalize_obs(POINTS))
    for name in ("run_vecnormalize_24_steps.pkl", "run_24_steps/vecnormalize.pkl", "run_24_steps.vecnormalize.pkl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        wrapper.save(tmp_path / name)
        model = assert_same(path, agent, wrapper.normalize_obs(POINTS))
        assert model.files == (path, tmp_path / name) and not model.warnings


@pytest.mark.parametrize(("algorithm", "steps"), [("PPO", 24), ("SAC", 24), ("SAC", 30)])
def test_an_agent_without_that_wrapper_gets_no_warning(algorithm, steps, tmp_path):
    agent_of(algorithm).learn(steps).save(tmp_path / "agent.zip")
    assert not adapters.load(tmp_path / "agent.zip").warnings


class Doubling(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: agent_of("PPO", features_extractor_class=Doubling), "features extractor"),
        (lambda: agent_of("SAC", activation_fn=torch.nn.PReLU), "layers other than"),
        (lambda: agent_of("SAC", activation_fn=lambda: torch.nn.LeakyReLU(0.2)), "activation"),
        (lambda: agent_of("SAC", activation_fn=type("ReLU", (torch.nn.Tanh,), {})), "activation"),
        (lambda: agent_of("PPO", Drift(observations=spaces.Discrete(3))), "not a Box"),
        (lambda: sb3.A2C(type("Own", (sb3.a2c.MlpPolicy,), {}), Drift()), "a policy other than"),
    ],
)
def test_what_could_compute_something_else_is_refused(make, message, tmp_path):
    make().save(tmp_path / "agent.zip")
    with pytest.raises(certify.InputError, match=f"agent.zip: .*{message}.*Export the policy to ONNX"):
        adapters.load(tmp_path / "agent.zip")


def test_no_pickled_code_is_run(tmp_path):
    class Touching:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    payload = pickle.dumps(Touching())
    agent_of("PPO").save(tmp_path / "agent.zip")
    torch.save({"action_net.weight": Touching()}, tmp_path / "weights.pth")
    with zipfile.ZipFile(tmp_path / "agent.zip") as archive:
        data, weights = json.loads(archive.read("data")), archive.read("policy.pth")
    hostile = {":serialized:": base64.b64encode(payload).decode()}
    edits = [(data | {key: hostile}, weights) for key in ("policy_class", "policy_kwargs", "action_space")]
    for table, stored in [*edits, (data, (tmp_path / "weights.pth").read_bytes()), (data, weights[:-99])]:
        with zipfile.ZipFile(tmp_path / "edited.zip", "w") as archive:
            archive.writestr("data", json.dumps(table))
            archive.writestr("policy.pth", stored)
        with pytest.raises(certify.InputError):
            adapters.load(tmp_path / "edited.zip")
    (tmp_path / "agent.vecnormalize.pkl").write_bytes(payload)
    with pytest.raises(certify.InputError, match="not a VecNormalize"):
        adapters.load(tmp_path / "agent.zip")
    assert not (tmp_path / "touched").exists()


def test_a_certificate_names_the_agent_and_its_statistics(tmp_path, run_certify):
    line = spaces.Box(-1.0, 1.0, (1,))
    wrapper = VecNormalize(DummyVecEnv([lambda: Drift(line, line)]))
    agent, proof = agent_of("PPO", wrapper, net_arch=[]), tmp_path / "proof.json"
    agent.policy.action_net.load_state_dict({"weight": torch.tensor([[-3.0]]), "bias": torch.zeros(1)})
    agent.save(tmp_path / "agent.zip")
    system = {"states": ["x"], "inputs": ["u"], "dynamics": {"x": "x/2 + u"}, "domain": {"x": [-1, 1]}}
    claim = {"controller": tmp_path / "agent.zip", "lyapunov": "x^2"}
    assert certify.check(None, system, **claim, certificate=proof) and run_certify("replay", proof)[0] == 0
    assert "scales that again" in certify.check(None, system | {"policy": {"scale": 2}}, **claim).warnings[0]
    wrapper.obs_rms.var = np.array([100.0])  # which divides the gain by ten
    wrapper.save(tmp_path / "agent.vecnormalize.pkl")
    assert run_certify("replay", proof)[0] == 1 and certify.check(None, system, **claim).verdict == "refuted"
    code = f"import sys, adapters; adapters.load({str(claim['controller'])!r}); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, check=True)
    assert not {b"torch", b"stable_baselines3", b"gymnasium"} & set(run.stdout.split())
