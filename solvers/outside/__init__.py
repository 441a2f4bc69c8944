"""Solvers that are installed apart from this project. Importing this module loads none of them."""

import os
import shutil
from importlib import import_module
from importlib.util import find_spec
from typing import Protocol

from solvers.claim import Backend

_CLASSES = {"dreal": "DReal", "z3": "Z3", "lirpa": "Lirpa"}
NAMES = tuple(_CLASSES)


class UnavailableError(Exception):
    """A solver does not work here. The message gives the cause and the remedy."""


class Outside(Backend, Protocol):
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
