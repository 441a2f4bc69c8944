"""Solvers that are installed apart from this project. Importing this module loads none of them."""

from __future__ import annotations

import os
import shutil
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:  # child processes import this package, and start faster without numpy
    from solvers.claim import Answer, Budget, Claim

_CLASSES = {"dreal": "DReal", "z3": "Z3", "lirpa": "Lirpa"}
NAMES = tuple(_CLASSES)


class UnavailableError(Exception):
    """A solver does not work here. The message gives the cause and the remedy."""


class NoAnswerError(Exception):
    """A solver declined, failed or ran out of time. The message says which, for the report."""


class Outside(Protocol):
    name: str
    rigorous: bool

    def decide(self, claim: Claim, budget: Budget) -> Answer: ...

    def require(self) -> None:
        """Raises `UnavailableError` if the solver is absent. One that is present may still fail on its turn."""

    def version(self) -> str:
        """Starts the solver and asks it. Raises `UnavailableError`."""


def create(name: str) -> Outside:
    backend: Outside = getattr(import_module(f"solvers.outside.{name}"), _CLASSES[name])()
    return backend


def dreal_executable() -> str | None:
    return os.environ.get("CERTIFY_DREAL") or shutil.which("dreal") or shutil.which("dReal")


def dreal_seems_installed() -> bool:
    """Looks at the file system only, so a dReal that is found may still fail to start."""
    return dreal_executable() is not None or find_spec("dreal") is not None
