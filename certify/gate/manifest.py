"""Reads a gate manifest. A fault in one check stays with that check, so that the others still run."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from certify.api.reaching import REACH_OPTIONS
from certify.support.textfile import check_keys, parse_toml, read_text, suggest
from certify.systems import BUILT_IN, builtin_text
from certify.verification.options import OPTIONS
from solvers.errors import InputError

DEFAULT_NAME = "certify.toml"
_ABOUT = {name: one.metadata for name, one in OPTIONS.items() if one.metadata["claim"] or name == "timeout"}
_SWITCHES = [name for name, about in _ABOUT.items() if about["metavar"] is None]
_WORDS = ["name", *(name for name, about in _ABOUT.items() if about["metavar"] and not about["number"])]
KEYS = ("name", *_ABOUT, "contains")
_REACH_KEYS = ("name", *(name for name in _ABOUT if name in REACH_OPTIONS), "share")
_KINDS = ("check", "reach")


@dataclass(frozen=True)
class Entry:
    """One [[check]] or [[reach]]."""

    name: str
    line: int | None
    folder: Path
    table: dict[str, Any]
    kind: str = "check"

    @property
    def keys(self) -> tuple[str, ...]:
        return KEYS if self.kind == "check" else _REACH_KEYS

    def settings(self) -> dict[str, Any]:
        """The table, checked, with its paths made usable from here."""
        check_keys(self.table, self.keys, f"[[{self.kind}]]")
        for key in ("value", "system") if self.kind == "check" else ("system",):
            if key not in self.table and not (key == "value" and "lyapunov" in self.table):
                raise InputError(f'[[{self.kind}]] has no `{key}`. Add {key} = "...".')
        for key, value in self.table.items():
            if key in _WORDS and not (isinstance(value, str) and value and "\0" not in value):
                raise InputError(f"`{key}` is {value!r}. Give text, in quotes.")
            if key in _SWITCHES and not isinstance(value, bool):
                raise InputError(f"`{key}` is {value!r}. Give true or false, with no quotes.")
        system = self.table["system"]
        is_name = builtin_text(system) or not (os.path.exists(self.files()["system"]) or re.search(r"[./\\]", system))
        if is_name and not builtin_text(system):
            raise InputError(f"`system`: {system!r} is neither a file nor a built-in. {suggest(system, BUILT_IN)}")
        given = {key: value for key, value in self.table.items() if key != "name"}
        return given | self.files() | ({"system": system} if is_name else {})

    def files(self) -> dict[str, Path]:
        """The files that it names, even if it has a fault elsewhere."""
        named = {key: self.table.get(key) for key in ("value", "controller", "system")}
        return {key: self._path(text) for key, text in named.items() if isinstance(text, str) and "\0" not in text}

    def all_files(self) -> list[Path]:
        """Those, and the files that its system names under [models]."""
        files, models = self.files(), None
        if "system" in files and not builtin_text(self.table["system"]):
            with suppress(InputError):  # the check itself reports a system file that cannot be read
                models = parse_toml(read_text(files["system"]), "").get("models")
        entries = models.values() if isinstance(models, dict) else ()
        names = (one.get("file") if isinstance(one, dict) else one for one in entries)
        usable = [name for name in names if isinstance(name, str) and "\0" not in name]
        return [*files.values(), *(files["system"].parent / _portable(name) for name in usable)]

    def _path(self, text: str) -> Path:
        return self.folder / _portable(text)


@dataclass(frozen=True)
class Manifest:
    path: Path
    entries: tuple[Entry, ...]
    watch: tuple[str, ...]
    faults: tuple[str, ...]  # outside any check

    def watched(self, pattern: str) -> list[Path]:
        names = glob.glob(_portable(pattern), root_dir=self.path.parent, recursive=True, include_hidden=True)
        return [path for name in sorted(names) if not (path := self.path.parent / name).is_dir()]


def read_manifest(path: Path) -> Manifest:
    path = path / DEFAULT_NAME if os.path.isdir(path) else path
    text = read_text(path)
    table, faults = parse_toml(text, str(path)), []
    for key in table:
        try:
            check_keys({key: None}, ("watch", *_KINDS), str(path))
        except InputError as error:
            faults.append(f"{path}: `{key}` belongs under a [[check]]. Move it there." if key in KEYS else str(error))
    entries, watch = list[Entry](), table.get("watch", [])
    watch = [watch] if isinstance(watch, str) else watch
    for kind in _KINDS:
        tables = [table[kind]] if isinstance(table.get(kind), dict) else table.get(kind, [])
        if isinstance(tables, list) and all(isinstance(one, dict) for one in tables):
            entries += _entries(kind, tables, text, path.parent, {entry.name for entry in entries})
        elif kind == "reach" or "reach" in table:
            faults.append(f"{path}: `{kind}` must be tables. Write [[{kind}]] above each.")
    if not entries:
        faults.append(f"{path}: it holds no check, so it guards nothing. Add a [[check]] with `value` and `system`.")
    if not isinstance(watch, list) or not all(isinstance(one, str) and one and "\0" not in one for one in watch):
        faults.append(f'{path}: `watch` is {watch!r}. Give a list of patterns, as in ["models/*.onnx"].')
        watch = []
    return Manifest(path, tuple(entries), tuple(watch), tuple(faults))


def _entries(kind: str, tables: list[dict[str, Any]], text: str, folder: Path, taken: set[str]) -> Iterator[Entry]:
    header = re.compile(rf"""\s*\[\[\s*["']?{kind}["']?\s*\]\]""")
    lines = [number for number, line in enumerate(text.split("\n"), 1) if header.match(line)]
    for index, table in enumerate(tables):
        words = (table.get(key) for key in ("name", "controller", "value"))
        name = next((word for word in words if isinstance(word, str) and word), f"{kind} {index + 1}")
        name = f"{name} ({kind} {index + 1})" if name in taken else name
        taken.add(name)
        yield Entry(name, lines[index] if len(lines) == len(tables) else None, folder, table, kind)


def _portable(text: str) -> str:
    """A manifest written on Windows must also work on a Linux runner."""
    return text.replace("\\", "/")
