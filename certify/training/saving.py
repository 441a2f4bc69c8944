"""Writing a model that certify made, with the metadata that says what it is."""

import json
import os
from collections.abc import Mapping
from typing import Any

import adapters
from certify.systems.system import System
from solvers.graph import Graph

_FORMAT = "1"


def save_model(
    graph: Graph,
    path: str | os.PathLike[str],
    role: str,
    method: str,
    system: System,
    settings: Mapping[str, Any] | None = None,
) -> None:
    adapters.save(graph, path, model_metadata(role, method, system, settings))


def model_metadata(role: str, method: str, system: System, settings: Mapping[str, Any] | None = None) -> dict[str, str]:
    metadata = {"certify.format": _FORMAT, "certify.role": role, "certify.method": method}
    if settings is not None:
        metadata["certify.settings"] = json.dumps(settings, default=float)
    return metadata | {"certify.system": system.text}
