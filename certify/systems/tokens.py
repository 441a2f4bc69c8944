"""Cutting an expression into tokens, including the symbols that are pasted from papers, NumPy and MATLAB."""

import re
import unicodedata
from collections.abc import Container

NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
SYMBOL = re.compile(r"\*\*|[-+*/%^(),\[\]√]")
COMPARISON = re.compile("[<>]=?|[≤≥⩽⩾]")
INDEXED = re.compile(r"\[[0-9]{1,9}\]$")  # the ending of a name such as x[0]
SUPERSCRIPT = re.compile("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
LIBRARY = re.compile(r"(?:np|numpy|jnp|math|torch|sp|sympy|ca|casadi)\.(?=[A-Za-z])")
_WORD = r"[^-+*/%^(),\[\]√\s.<>≤≥⩽⩾&|~⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_TOKEN = re.compile(
    rf"{NUMBER.pattern}|\.?(?:{SYMBOL.pattern})|{COMPARISON.pattern}|{SUPERSCRIPT.pattern}"
    rf"|(?:{LIBRARY.pattern})?{_WORD}|\S"
)
_WORDS = re.compile(_WORD)
_TYPESET = str.maketrans("−–‐‑×⋅∙∗÷∕⁄", "----****///", "\u200b\u2061")
_LOWERED = str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹", "-+0123456789")
_ELEMENTWISE = {".*": "*", "./": "/", ".^": "^"}


def canonical(text: str) -> str:
    """Editors differ in whether é is one character or two."""
    return unicodedata.normalize("NFC", text)


def tokens(text: str, declared: Container[str]) -> list[str]:
    """A middle dot may be part of a name, so it multiplies only where the whole word is not a declared one."""
    plain = _WORDS.sub(lambda word: word[0] if word[0] in declared else word[0].replace("·", "*"), canonical(text))
    return [_ELEMENTWISE.get(token, token) for token in _TOKEN.findall(plain.translate(_TYPESET))]


def exponent_of(superscript: str) -> float:
    return float(superscript.translate(_LOWERED))
