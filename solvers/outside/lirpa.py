"""auto_LiRPA: CROWN bounds inside this project's branch and bound. They ignore rounding."""

import secrets
from dataclasses import replace

import numpy as np

from solvers.branch import Verdicts, branch_and_bound
from solvers.branch.frame import Frame
from solvers.claim import Answer, Budget, Claim
from solvers.graph import Array
from solvers.outside import NoAnswerError, bindings
from solvers.outside.children import Children, OutOfTimeError, PythonSolver

_INSTALL = (
    "PyPI's auto_LiRPA 0.3 is outdated and fails on current torch. Install 0.7 or later from its repository: "
    "`pip install --no-deps git+https://github.com/Verified-Intelligence/auto_LiRPA` and "
    "`pip install torch appdirs graphviz tqdm`."
)


class Lirpa(PythonSolver):
    name = "lirpa"
    rigorous = False

    def __init__(self) -> None:
        super().__init__("auto_LiRPA", bindings.lirpa_version, _INSTALL)

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        try:
            return branch_and_bound(claim, _Bounder(claim, self._workers, budget), replace(budget, jobs=1))
        except NoAnswerError as error:
            return Answer("unknown", reason=str(error))


class _Bounder:
    """Halves the longest side, relative to the regions. The cores go to torch, not to threads of the search."""

    frame: Frame | None = None
    batch = 1024

    def __init__(self, claim: Claim, workers: Children, budget: Budget) -> None:
        self._claim, self._workers, self._budget = claim, workers, budget
        self._key = secrets.token_hex()
        widths = np.max([region.high - region.low for region in claim.regions], axis=0)
        self._widths = np.where(widths > 0, widths, 1.0)

    def __call__(self, low: Array, high: Array) -> Verdicts:
        scores, budget, alternatives = (high - low) / self._widths, self._budget, self._claim.alternatives
        try:
            lows, highs = self._workers.call(
                budget, bindings.lirpa_bound, self._key, self._claim, (low, high), budget.jobs
            )
        except OutOfTimeError:
            return Verdicts(np.zeros(len(low), dtype=bool), scores)  # so that the share proved is still reported
        signs, bounds, strict = np.array([(one.sign, one.bound, one.strict) for one in alternatives]).T
        slack = np.where(signs > 0, lows - bounds, bounds - highs)
        holds = np.isfinite(lows) & np.isfinite(highs) & np.where(strict, slack > 0, slack >= 0)
        return Verdicts(holds.any(axis=1), scores, np.where(holds[:, 1:].any(axis=1), np.inf, slack[:, 0]))
