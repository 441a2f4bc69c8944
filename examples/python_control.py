"""Proves a region for a python-control plant under python-control's own LQR, for a range of masses.

    python examples/python_control.py

It needs `pip install control`.
"""

import control
import numpy as np

import certify


def update(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
    """A rod that a motor holds upright."""
    angle, rate = x
    inertia = params["mass"] * params["length"] ** 2
    return np.array([rate, 9.81 / params["length"] * np.sin(angle) + (u[0] - 0.05 * rate) / inertia])


def main() -> None:
    plant = control.nlsys(
        update, states=["angle", "rate"], inputs=["torque"], params={"mass": 0.3, "length": 0.5}, name="rod"
    )
    gain, cost, _ = control.lqr(plant.linearize([0, 0], [0]), np.diag([10, 1]), 1)

    system = certify.load_system(
        plant,
        domain={"angle": (-1, 1), "rate": (-4, 4)},
        limits={"torque": (-1.5, 1.5)},
        uncertain={"mass": (0.27, 0.33)},
        policy={"law": f"-{gain[0, 0]}*angle - {gain[0, 1]}*rate"},
    )
    print(system.text)
    value = certify.Polynomial([[2, 0], [1, 1], [0, 2]], [cost[0, 0], 2 * cost[0, 1], cost[1, 1]])
    print(certify.check(value, system, c2="max"))


if __name__ == "__main__":
    main()
