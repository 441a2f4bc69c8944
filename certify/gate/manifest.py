"""Reads a gate manifest. A fault in one check stays with that check, so that the others still run."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from certify.support.textfile import check_keys, parse_toml, read_text, suggest
from certify.systems import BUILT_IN, builtin_text
from certify.verification.options import OPTIONS
from solvers.errors import InputError

DEFAULT_NAME = "certify.toml"
_ABOUT = {name: one.metadata for name, one in OPTIONS.items() if one.metadata["claim"] or name == "timeout"}
_SWITCHES = [name for name, about in _ABOUT.items() if about["metavar"] is None]
_WORDS = ["name", *(name for name, about in _ABOUT.items() if about["metavar"] and not about["number"])]
KEYS = ("name", *_ABOUT, "contains")
_HEADER = re.compile(r"""\s*\[\[\s*["']?check["']?\s*\]\]""")


@dataclass(frozen=True)
class Entry:
    """One [[check]]."""

    name: str
    line: int | None
    folder: Path
    table: dict[str, Any]

    def settings(self) -> dict[str, Any]:
        """The table, checked, with its paths made usable from here."""
        check_keys(self.table, KEYS, "[[check]]")
        for key in ("value", "system"):
            if key not in self.table and not (key == "value" and "lyapunov" in self.table):
                raise InputError(f'[[check]] has no `{key}`. Add {key} = "...".')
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
            check_keys({key: None}, ("watch", "check"), str(path))
        except InputError as error:
            faults.append(f"{path}: `{key}` belongs under a [[check]]. Move it there." if key in KEYS else str(error))
    checks, watch = table.get("check", []), table.get("watch", [])
    checks, watch = [checks] if isinstance(checks, dict) else checks, [watch] if isinstance(watch, str) else watch
    if not isinstance(checks, list) or not all(isinstance(check, dict) for check in checks):
        checks = []
    if not checks:
        faults.append(f"{path}: it holds no check, so it guards nothing. Add a [[check]] with `value` and `system`.")
    if not isinstance(watch, list) or not all(isinstance(one, str) and one and "\0" not in one for one in watch):
        faults.append(f'{path}: `watch` is {watch!r}. Give a list of patterns, as in ["models/*.onnx"].')
        watch = []
    return Manifest(path, tuple(_entries(checks, text, path.parent)), tuple(watch), tuple(faults))


def _entries(checks: list[dict[str, Any]], text: str, folder: Path) -> Iterator[Entry]:
    lines = [number for number, line in enumerate(text.split("\n"), 1) if _HEADER.match(line)]
    taken: set[str] = set()
    for index, check in enumerate(checks):
        words = (check.get(key) for key in ("name", "controller", "value"))
        name = next((word for word in words if isinstance(word, str) and word), f"check {index + 1}")
        name = f"{name} (check {index + 1})" if name in taken else name
        taken.add(name)
        yield Entry(name, lines[index] if len(lines) == len(checks) else None, folder, check)


def _portable(text: str) -> str:
    """A manifest written on Windows must also work on a Linux runner."""
    return text.replace("\\", "/")
