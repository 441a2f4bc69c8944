"""The paths that results are written to. A bad one is refused before any long work."""

import os
from collections.abc import Iterable
from pathlib import Path

from solvers.errors import InputError

_PICTURE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
MaybePath = str | os.PathLike[str] | None


def unverified(path: Path) -> Path:
    return path.with_name(f"{path.stem}.unverified{path.suffix}")


def require_file(path: Path) -> None:
    if str(path) == "-" or not path.name or (path.exists() and not path.is_file()):
        raise InputError(f"{path}: the model is read back for its check, so it must go to a file. Name one.")


def require_picture(path: MaybePath) -> None:
    if path is not None and Path(path).suffix.lower() not in _PICTURE_FORMATS:
        raise InputError(f"{path}: not a known picture format. End the name in {', '.join(_PICTURE_FORMATS)}.")


def require_folder(path: MaybePath) -> None:
    try:
        if path is not None:
            Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make that folder ({error.strerror}). Choose another.") from None


def require_writable(outputs: Iterable[MaybePath], inputs: Iterable[MaybePath] = ()) -> None:
    """Refuses an output that cannot be written or that would replace another file in use."""
    taken = {os.path.realpath(path) for path in inputs if path is not None and os.path.isfile(path)}
    for output in outputs:
        if output is None or output == "-":
            continue
        target = os.path.realpath(output)
        if os.path.isdir(target):
            raise InputError(f"{output}: this is a folder. Name a file to write.")
        if os.path.exists(output) and not os.path.isfile(output):
            continue  # a pipe or a device
        if target in taken:
            raise InputError(f"{output}: this command also reads or writes that file. Choose another path.")
        if not os.path.isdir(os.path.dirname(target)):
            raise InputError(f"{output}: its folder does not exist. Create it, or choose another path.")
        if not os.access(os.path.dirname(target), os.W_OK):
            raise InputError(f"{output}: its folder is not writable. Choose another path.")
        taken.add(target)
