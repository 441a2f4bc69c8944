"""Proves the level-set Lyapunov conditions of a learned controller, or finds a point that breaks them.

The names here are the whole public API. Each is imported on first use, so that `import certify` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

_HOMES = {
    "check": "certify.api.checking",
    "assert_verified": "certify.gate.assertion",
    "train": "certify.training",
    "grow": "certify.api.growing",
    "retrain": "certify.api.retraining",
    "simulate": "certify.api.simulating",
    "margins": "certify.api.margins",
    "reach": "certify.api.reaching",
    "Reached": "certify.api.reaching",
    "export": "certify.api.exporting",
    "Margins": "certify.api.margins",
    "Margin": "certify.verification.margins",
    "Grown": "certify.api.growing",
    "Trained": "certify.training",
    "Result": "certify.api.result",
    "Asymptotic": "certify.reporting.convergence",
    "Condition": "certify.api.result",
    "Levels": "certify.specification.levels",
    "Retrained": "certify.api.retrained",
    "Trajectories": "certify.simulation.trajectories",
    "load_system": "certify.systems",
    "System": "certify.systems.system",
    "Polynomial": "adapters",
    "Elm": "adapters",
    "InputError": "solvers.errors",
}

if TYPE_CHECKING:
    from adapters import Elm as Elm
    from adapters import Polynomial as Polynomial
    from certify.api.checking import check as check
    from certify.api.exporting import export as export
    from certify.api.growing import Grown as Grown
    from certify.api.growing import grow as grow
    from certify.api.margins import Margins as Margins
    from certify.api.margins import margins as margins
    from certify.api.reaching import Reached as Reached
    from certify.api.reaching import reach as reach
    from certify.api.result import Condition as Condition
    from certify.api.result import Result as Result
    from certify.api.retrained import Retrained as Retrained
    from certify.api.retraining import retrain as retrain
    from certify.api.simulating import simulate as simulate
    from certify.gate.assertion import assert_verified as assert_verified
    from certify.reporting.convergence import Asymptotic as Asymptotic
    from certify.simulation.trajectories import Trajectories as Trajectories
    from certify.specification.levels import Levels as Levels
    from certify.systems import load_system as load_system
    from certify.systems.system import System as System
    from certify.training import Trained as Trained
    from certify.training import train as train
    from certify.verification.margins import Margin as Margin
    from solvers.errors import InputError as InputError
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'certify' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
