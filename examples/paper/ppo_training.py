"""Training stable-baselines3's PPO on a system's own dynamics and cost."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

import adapters
from certify.systems.linear import lqr
from certify.systems.system import System
from certify.training.problem import OptimalControl
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, maximum, minimum, variable

STEP = 0.02  # seconds for which an action is held
EPISODE = 125  # steps
COPIES = 32
WALL = 10  # half-widths of the domain. A state stops there and goes on paying, so that failing early gains nothing.


class Plants(VecEnv):
    """Many copies of a plant. Observations are in half-widths of the domain, and actions in the most that LQR uses."""

    def __init__(self, system: System) -> None:
        self.problem = OptimalControl(system)
        self.authority = np.abs(lqr(system).gain) @ self.problem.half_width
        self.random = np.random.default_rng(0)
        self.typical_cost = self.problem.at(self.problem.uniform(1000, self.random)).state_cost.mean()
        super().__init__(COPIES, Box(-WALL, WALL, (len(system.states),)), Box(-1, 1, (len(system.inputs),)))

    def observe(self) -> Array:
        return (self.states - self.problem.rest) / self.problem.half_width

    def reset(self) -> Array:
        self.states, self.clock = self.problem.uniform(COPIES, self.random), 0
        return self.observe()

    def step_async(self, actions: Array) -> None:
        self.effort = actions * self.authority

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        problem = self.problem
        here = problem.at(self.states)
        halfway = np.hstack(
            [self.states + STEP / 2 * here.flow(self.effort), problem.system.input_at_rest + self.effort]
        )
        ahead = self.states + STEP * evaluate(problem.system.dynamics, halfway)
        self.states = np.clip(ahead, problem.rest - WALL * problem.half_width, problem.rest + WALL * problem.half_width)
        reward = -np.log1p(here.cost(self.effort) / self.typical_cost)  # or the failed episodes drown all the others
        self.clock += 1
        over = self.clock == EPISODE
        notes = [{"terminal_observation": last, "TimeLimit.truncated": True} if over else {} for last in self.observe()]
        return self.reset() if over else self.observe(), reward, np.full(COPIES, over), notes

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name, None)] * COPIES

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * COPIES

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * COPIES


def train_ppo(system: System, steps: int) -> Graph:
    """The trained policy's mean action, as a function from the state to the input."""
    plants = Plants(system)
    options = {"n_steps": 64, "batch_size": 256, "policy_kwargs": {"log_std_init": -2.0}, "seed": 0, "device": "cpu"}
    policy = PPO("MlpPolicy", VecNormalize(plants, norm_obs=False), **options).learn(steps).policy
    actor = adapters.load(nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net), inputs=len(system.states))
    x = variable(len(system.states))
    action = actor.graph((x - system.state_at_rest) / plants.problem.half_width)
    return Graph(x, minimum(maximum(action, -1.0), 1.0) * plants.authority + system.input_at_rest)
