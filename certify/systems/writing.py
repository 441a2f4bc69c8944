"""A system given as a Python mapping, written as the file that says the same."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

from solvers.errors import InputError

_DEEPEST = 4  # a table, a matrix, a row, a number


def system_text(tables: Mapping[str, Any]) -> str:
    """An entry that is None is left out."""
    given = {key: value for key, value in tables.items() if value is not None}
    lines = _entries({key: value for key, value in given.items() if not isinstance(value, Mapping)}, "", 1)
    for key, table in given.items():
        if isinstance(table, Mapping):
            lines += ["", f"[{_key(key)}]", *_entries(table, f"[{key}] ", 1)]
    return "\n".join(lines) + "\n"


def _entries(table: Mapping[Any, Any], where: str, depth: int) -> list[str]:
    return [f"{_key(key)} = {_value(one, f'{where}{key}', depth)}" for key, one in table.items() if one is not None]


def _key(key: Any) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_]+", str(key)) else _quoted(str(key))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _value(value: Any, where: str, depth: int) -> str:
    if hasattr(value, "tolist"):  # an array, or a number from one
        value = value.tolist()
    if isinstance(value, bool | int | float):
        return repr(value).lower()
    if isinstance(value, str | os.PathLike) or type(value).__module__.partition(".")[0] in ("sympy", "fractions"):
        return _quoted(str(value))
    if isinstance(value, list | tuple) and depth < _DEEPEST:
        return f"[{', '.join(_value(entry, where, depth + 1) for entry in value)}]"
    if isinstance(value, Mapping) and depth < _DEEPEST:
        return f"{{ {', '.join(_entries(value, f'{where}.', depth + 1))} }}"
    raise InputError(
        f"system: {where} holds a {type(value).__name__}. Give numbers, lists, and expressions as text such as "
        '"-sin(x)". To trace a Python function, pass it to certify.load_system itself.'
    )
