"""Trains SAC on Gymnasium's Pendulum-v1 and saves it as policy.zip. It also exports the policy as policy.onnx.

    python examples/sb3/train.py [--steps N] [--out FILE]

It needs the extra `rl`. What it made is shipped beside it, so the example runs without this step.
"""

import argparse
from pathlib import Path

import torch
from stable_baselines3 import SAC
from stable_baselines3.common.evaluation import evaluate_policy


def main() -> None:
    parser = argparse.ArgumentParser(description="Train SAC on Pendulum-v1 and export the policy.")
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("policy.onnx"))
    args = parser.parse_args()

    sizes = {"net_arch": {"pi": [32, 32], "qf": [64, 64]}}
    model = SAC("MlpPolicy", "Pendulum-v1", learning_rate=2e-3, gamma=0.98, policy_kwargs=sizes, seed=0, device="cpu")
    model.learn(args.steps)
    reward, _ = evaluate_policy(model, model.get_env())
    print(f"mean reward of an episode: {reward:.0f}")
    model.save(args.out.with_suffix(".zip"))

    # The mean action, in [-1, 1]. `predict` scales it to the torque's range, and so does [policy] in pendulum.toml.
    actor = torch.nn.Sequential(model.actor.latent_pi, model.actor.mu, torch.nn.Tanh()).eval()
    names = {"input_names": ["observation"], "output_names": ["action"]}
    torch.onnx.export(actor, (torch.zeros(1, 3),), args.out, dynamo=False, **names)


if __name__ == "__main__":
    main()
