"""Where trained models are written."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from certify.specification.controller import control_law
from certify.specification.problem import load_problem
from certify.support.outputs import unverified
from certify.synthesis.loop import Attempt
from certify.training.saving import save_model
from certify.verification.outcome import Verification


@dataclass(frozen=True)
class Files:
    value: Path
    controller: Path | None

    @property
    def unverified(self) -> "Files":
        return Files(unverified(self.value), self.controller and unverified(self.controller))

    @property
    def paths(self) -> list[Path]:
        return [self.value] if self.controller is None else [self.value, self.controller]

    def write(self, attempt: Attempt, method: str, settings: Mapping[str, Any] | None = None) -> Verification:
        """Writes the models, and returns the result under the names of the files."""
        models, proved = attempt.models, attempt.result.problem
        system, controller = proved.system, proved.controller
        save_model(models.value, self.value, "value", method, system, settings)
        if self.controller is not None:
            law = models.controller or control_law(system, models.value, None)
            save_model(law, self.controller, "controller", method, system)
        rewritten = self.controller is not None and models.controller is not None
        written = load_problem(self.value, system, self.controller if rewritten else controller)
        if attempt.result and written.fingerprint() != proved.fingerprint():
            raise RuntimeError(f"{self.value} does not read back as the model that was proved")
        # The files have one output each, whichever was chosen from the models that came in.
        options = replace(attempt.result.options, value=self.value, output=None, lyapunov=None)
        if rewritten:
            options = replace(options, controller=self.controller, controller_output=None)
        return replace(attempt.result, problem=replace(written, loop=proved.loop), options=options)
