"""The networks that a system file names under [models]."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import adapters
from adapters import LoadedModel
from certify.support.textfile import check_keys
from solvers.errors import InputError
from solvers.graph import Graph


class PlantModels:
    """Reads each file at its first call, whose arguments tell a model of open shape how many inputs it has."""

    def __init__(
        self, table: dict[str, Any], origin: str, folder: Path | None, loaded: Sequence[LoadedModel] = ()
    ) -> None:
        self._table, self._origin, self._folder = table, origin, folder or Path()
        self._loaded = dict(zip(table, loaded, strict=False))

    def graph(self, name: str, inputs: int) -> Graph:
        return self._model(name, inputs).graph

    def all(self) -> tuple[LoadedModel, ...]:
        return tuple(self._model(name, None) for name in self._table)

    def _model(self, name: str, inputs: int | None) -> LoadedModel:
        if name not in self._loaded:
            self._loaded[name] = self._load(self._table[name], f"{self._origin}: [models] {name}", inputs)
        return self._loaded[name]

    def _load(self, entry: Any, where: str, inputs: int | None) -> LoadedModel:
        entry = entry if isinstance(entry, dict) else {"file": entry}
        check_keys(entry, ("file", "output"), where)
        if not entry.get("file") or not all(isinstance(text, str) for text in entry.values()):
            raise InputError(f'{where} must be the path of an ONNX file in quotes, such as "drag.onnx".')
        if not entry["file"].isprintable():
            raise InputError(f"{where} holds a backslash that TOML took as an escape. Use forward slashes in paths.")
        try:
            return adapters.load(self._folder / entry["file"].replace("\\", "/"), entry.get("output"), inputs=inputs)
        except InputError as error:
            remedy = str(error).replace("--output", '{ file = "...", output = "..." }')
            raise InputError(f"{where}: {remedy}") from error
