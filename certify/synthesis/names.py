"""The names under which a trained model is written."""

from pathlib import Path

from solvers.errors import InputError


def unverified(path: Path) -> Path:
    return path.with_name(f"{path.stem}.unverified{path.suffix}")


def require_file(path: Path) -> None:
    if str(path) == "-" or not path.name or (path.exists() and not path.is_file()):
        raise InputError(f"{path}: the model is read back for its check, so it must go to a file. Name one.")
