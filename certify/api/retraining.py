"""`certify.retrain`: repair a refuted model with its counterexamples."""

from collections.abc import Callable
from typing import Any

from certify.api.keywords import takes_options
from certify.api.retrained import Retrained, present
from certify.synthesis.attempts import Round
from certify.synthesis.files import Files
from certify.synthesis.retraining import Job, Retraining
from certify.systems.system import System
from certify.verification.options import Options, PathLike, named

DEFAULT_TIMEOUT = 600.0
RETRAIN_OPTIONS = named("models", "levels", "gap", "deployment", "solver", "limits", but=("value", "lyapunov"))


@takes_options(RETRAIN_OPTIONS, timeout=DEFAULT_TIMEOUT)
def retrain(
    value: Any,
    system: PathLike | System,
    out: PathLike,
    *,
    controller_out: PathLike | None = None,
    freeze_controller: bool = False,
    min_volume: float | None = None,
    seed: int = 0,
    resume: bool = False,
    progress: Callable[[Round], None] | None = None,
    **options: Any,
) -> Retrained:
    """Trains `value` on its counterexamples until it verifies, and writes it to `out`.

    Bad input raises `InputError`.

    Args:
        value: V, in any form that `check` takes. It is never changed.
        system: a built-in's name, the path of a system file, or a `System`.
        out: where V is written, once it verifies.
        controller_out: retrain the controller too, and write it here.
        freeze_controller: change V alone.
        min_volume: the share of the domain that a repair must certify.
        seed: which training points are drawn.
        resume: go on from an interrupted run with the same `out`.
        progress: called after each round.
        **options: keywords of `check`. The model is trained to meet the levels, and a `law` stays as it is.
    """
    given = Options(value=value, system=system, **options)
    job = Job(Files.at(out, controller_out), given, freeze_controller, resume, seed, min_volume)
    return present(Retraining(job, given.budget()).run(progress))
