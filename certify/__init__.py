"""Proves the level-set Lyapunov conditions of a learned controller, or finds a point that breaks them.

The names here are the whole public API. Each is imported on first use, so that `import certify` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_HOMES = {
    "check": "certify.checking",
    "assert_verified": "certify.gate.assertion",
    "train": "certify.learn",
    "retrain": "certify.repair.retraining",
    "simulate": "certify.simulating",
    "Trained": "certify.learn",
    "Result": "certify.result",
    "Asymptotic": "certify.asymptotic",
    "Condition": "certify.result",
    "Levels": "certify.levels",
    "load_system": "certify.systems",
    "System": "certify.system",
    "Polynomial": "adapters",
    "Elm": "adapters",
    "InputError": "solvers.errors",
}

if TYPE_CHECKING:
    from adapters import Elm as Elm
    from adapters import Polynomial as Polynomial
    from certify.asymptotic import Asymptotic as Asymptotic
    from certify.checking import check as check
    from certify.gate.assertion import assert_verified as assert_verified
    from certify.learn import Trained as Trained
    from certify.learn import train as train
    from certify.levels import Levels as Levels
    from certify.repair.retraining import retrain as retrain
    from certify.result import Condition as Condition
    from certify.result import Result as Result
    from certify.simulating import simulate as simulate
    from certify.system import System as System
    from certify.systems import load_system as load_system
    from solvers.errors import InputError as InputError
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'certify' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
