"""Where trained models are written."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from certify.loop.wiring import control_law
from certify.specification.problem import load_problem
from certify.support.outputs import unverified
from certify.synthesis.attempts import Attempt
from certify.training.saving import save_model
from certify.verification.options import PathLike
from certify.verification.outcome import Verification
from solvers.errors import InputError


@dataclass(frozen=True)
class Files:
    value: Path
    controller: Path | None

    @classmethod
    def at(cls, value: PathLike, controller: PathLike | None) -> "Files":
        return cls(Path(value), None if controller is None else Path(controller))

    @property
    def unverified(self) -> "Files":
        return Files(unverified(self.value), self.controller and unverified(self.controller))

    @property
    def paths(self) -> list[Path]:
        return [self.value] if self.controller is None else [self.value, self.controller]

    @property
    def touched(self) -> list[Path]:
        """All that `write` may replace."""
        return self.paths if self.controller is None else [*self.paths, *map(_pending, self.paths)]

    def write(self, attempt: Attempt, method: str, settings: Mapping[str, Any] | None = None) -> Verification:
        """Writes the models, and returns the result under the names of the files."""
        models, proved = attempt.models, attempt.result.problem
        system, controller = proved.system, proved.controller
        if self.controller is None:
            save_model(models.value, self.value, "value", method, system, settings)
        else:
            law = models.controller or control_law(system, models.value, None)
            with _replacing_pair(self.value, self.controller) as (value_draft, controller_draft):
                save_model(law, controller_draft, "controller", method, system)
                save_model(models.value, value_draft, "value", method, system, settings)
        rewritten = self.controller is not None and models.controller is not None
        written = load_problem(self.value, system, self.controller if rewritten else controller)
        if attempt.result.conditions_hold and written.fingerprint() != proved.fingerprint():
            raise RuntimeError(f"{self.value} does not read back as the model that was proved")
        # The files have one output each, whichever was chosen from the models that came in.
        options = replace(attempt.result.options, value=self.value, output=None, lyapunov=None)
        if rewritten:
            options = replace(options, controller=self.controller, controller_output=None)
        return replace(attempt.result, problem=replace(written, loop=proved.loop), options=options)


def _pending(path: Path) -> Path:
    target = path.resolve()  # the file behind a link, so that a rename stays on one disk
    return target.with_name(f"{target.stem}.pending{target.suffix}")


@contextmanager
def _replacing_pair(value: Path, controller: Path) -> Iterator[tuple[Path, Path]]:
    """Gives two drafts to write, and then puts them in place so that V never stands beside another V's controller.

    The old pair is not touched until both drafts are whole. Two files cannot be renamed in one step, so V leaves first
    and arrives last. A kill between those steps leaves no V under its name, and the rest of the new pair as drafts.
    """
    value_draft, controller_draft = _pending(value), _pending(controller)
    try:
        yield value_draft, controller_draft
    except BaseException:
        controller_draft.unlink(missing_ok=True)
        raise
    try:
        value.resolve().unlink(missing_ok=True)
        controller_draft.replace(controller.resolve())
        value_draft.replace(value.resolve())
    except OSError as error:
        partner = controller_draft if controller_draft.exists() else controller
        raise InputError(
            f"{error.filename}: cannot move it ({error.strerror}). The new pair is {value_draft} and {partner}."
        ) from error
