"""Reading the TOML that people write, however their editor saved it, and writing strict JSON."""

import codecs
import difflib
import json
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from decimal import ROUND_CEILING, Context
from typing import Any

from solvers.errors import InputError

MAX_BYTES = 1 << 20
_UNREADABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_BARE_KEY = re.compile(r"""((?:^|[{,])[ \t]*)([^\s"'#=,.{}\[\]]+)(?=[ \t]*=)""", re.MULTILINE)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text, with plain line ends. Bytes of an unknown code page become U+FFFD, which `parse_toml` looks for."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB, the limit for a TOML file. Check the path.")
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Give a TOML file.")
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows: every other byte of its ASCII characters is zero.
    for encoding, half in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            table = tomllib.loads(_BARE_KEY.sub(_quoted, text))
        damaged = _UNREADABLE in text and _UNREADABLE in repr(table)  # in a comment it does no harm
    except ValueError as error:
        raise InputError(f"{origin}: {_syntax_fault(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{origin}: its lists or tables are nested too deeply. Flatten them.") from None
    if damaged:
        lines = [number for number, line in enumerate(text.split("\n"), 1) if _UNREADABLE in line.partition("#")[0]]
        raise InputError(f"{origin}: {_code_page(f'line {lines[0]}' if lines else 'a string')}")
    return table


def _quoted(match: re.Match[str]) -> str:
    """TOML wants a key such as θ in quotes; nobody expects that."""
    before, key = match.groups()
    return f'{before}"{key}"' if key.isidentifier() and not key.isascii() else match[0]


def _code_page(place: str) -> str:
    return f"{place} is not UTF-8; it was probably saved in a Windows code page. Save the file as UTF-8."


def _syntax_fault(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    if _UNREADABLE in line.partition("#")[0]:
        return _code_page(f"line {number}")
    remedy = "Write `key = value`, with names and expressions in quotes and numbers like 0.5."
    if "overwrite" in message or "twice" in message:
        remedy = "Give each key and each table once."
    elif line.lstrip().startswith("```"):
        remedy = "Remove the lines of backticks, which came with a copy from Markdown."
    elif "\\" in line.partition("#")[0]:
        remedy = (
            "A backslash in double quotes starts an escape. Write a path with forward slashes, or in single quotes."
        )
    elif re.search("[“”„‘’]", line):
        remedy = 'Replace the curly quotes with straight ones (").'
    elif odd := re.search("[\u00a0\u200b\u202f\u3000\ufeff−–]", line):
        remedy = f"Replace the character U+{ord(odd[0]):04X} with a plain space or minus sign."
    return f"not valid TOML: {message}, in {shorten(line.strip())!r}. {remedy}"


def check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    """Refuses a key that is not known. `where` names the file and the table."""
    for key in table:
        if key not in known:
            raise InputError(f"{where}: unknown key {shorten(str(key))!r}. {suggest(str(key), known)}")


def suggest(word: str, known: Collection[str]) -> str:
    """A sentence that names the nearest known word, or else lists them."""
    by_case = {unicodedata.normalize("NFKC", name).casefold(): name for name in known}
    if near := difflib.get_close_matches(unicodedata.normalize("NFKC", word[:100]).casefold(), by_case, n=1):
        return f"Did you mean {by_case[near[0]]!r}?"
    return f"Choose from: {shorten(', '.join(known), 200)}." if known else "Remove it."


def percent(share: float) -> str:
    """Three digits, but never "100%" of less than the whole."""
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"


def percent_up(share: float) -> str:
    """To three digits, rounded up, since it states a bound."""
    return f"{float(Context(3, ROUND_CEILING).create_decimal(repr(share)).scaleb(2)):g}%"


def unrounded(value: float) -> str:
    """Short where that loses nothing, since a bound that is rounded may say more than was proved."""
    return short if float(short := f"{value:g}") == value else repr(float(value))


def printable(text: str) -> str:
    """With control characters spelled out, so that a name from a file cannot steer a terminal. Lines are kept."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def shorten(text: str, length: int = 80) -> str:
    return text if len(text) <= length else f"{text[: length - 3]}..."


def json_text(data: Any) -> str:
    return json.dumps(json_ready(data), indent=2, allow_nan=False)


def json_ready(data: Any) -> Any:
    """Arrays become lists, and a number that is not finite becomes None, since JSON has no NaN."""
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {key: json_ready(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [json_ready(value) for value in data]
    if isinstance(data, os.PathLike):
        return os.fspath(data)
    return None if isinstance(data, float) and not math.isfinite(data) else data
