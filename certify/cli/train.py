"""`certify train`: learn a value function, write it, and check the written file."""

import argparse
import inspect
from dataclasses import asdict, replace
from typing import Any

from certify.api.checking import Check
from certify.api.result import Result
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.support.outputs import require_writable
from certify.systems import load_system
from certify.training.iteration import Iteration
from certify.training.training import METHODS, Trained, train
from certify.verification.gap import with_smallest_gap
from certify.verification.options import command_line
from certify.verification.outcome import Verification
from solvers.evaluate import evaluate

_SHARED_WITH_GROW = ("system", "eps", "mu", "period", "delay", "precision")
_SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "elm and pinn": {
        "width": {"type": int, "metavar": "M", "help": "neurons in a layer (default: by the number of states)"},
        "points": {"type": int, "metavar": "N", "help": "collocation points (default: by the model's size)"},
    },
    "elm": {
        "activation": {"choices": ["tanh", "relu"], "help": "default: tanh, or relu where V has a kink at x*"},
        "spread": {"type": float, "metavar": "X", "help": "of the random weights (default: the best of a few)"},
        "ridge": {"type": float, "metavar": "X", "help": "penalty on the squared output weights (default: 0)"},
        "bias": {
            "action": argparse.BooleanOptionalAction,
            "help": "default: on, except for that relu",
        },
    },
    "pinn": {
        "depth": {"type": int, "metavar": "D", "help": "hidden layers (default: 1)"},
        "optimiser": {"choices": ["gauss-newton", "lbfgs", "adam"], "help": "default: gauss-newton"},
        "steps": {"type": int, "metavar": "N", "help": "of the optimiser, in each iteration"},
        "gain_weight": {"type": float, "metavar": "X", "help": "of the gain-matching loss; 0 drops it (default: 1)"},
        "device": {"metavar": "NAME", "help": "a torch device with float64, such as cuda (default: cpu)"},
    },
    "sga": {
        "order": {"type": int, "metavar": "K", "help": "the polynomial's degree (default: by the number of states)"},
        "nodes": {"type": int, "metavar": "N", "help": "quadrature nodes on each axis (default: by the order)"},
    },
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("method", choices=list(METHODS), help="random features, a trained network, or a polynomial")
    parser.add_argument("--out", required=True, metavar="MODEL.onnx", help="where to write the value function")
    parser.add_argument("--controller-out", metavar="FILE.onnx", help="also write the controller, ready to deploy")
    parser.add_argument(
        "--start",
        metavar="FILE|EXPR",
        help="a stabilising controller to start from: a model, or an expression for each input, separated by "
        'semicolons, as in --start="-2*x1; -2*x2" (default: the system\'s own, or LQR)',
    )
    parser.add_argument("--iterations", type=int, metavar="N", help="at most this many (default: 20)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the same seed gives the same model (0)")
    parser.add_argument("--no-check", action="store_true", help="do not check the written file")
    common.add_json(parser)
    for title, settings in _SETTINGS.items():
        group = parser.add_argument_group(title)
        for name, how in settings.items():
            group.add_argument(f"--{name.replace('_', '-')}", **how)
    add_options(parser, "system", "levels", "gap", "deployment", "limits")


def run(args: argparse.Namespace) -> int:
    require_writable([args.out, args.controller_out, args.json], [args.system, args.start])
    options = options_from(args, value=args.out)  # refuses a bad flag before the training, not after it
    system = load_system(args.system)
    common.warn(system.warnings)

    def show(step: Iteration) -> None:
        line = f"residual {step.residual:.2e}   policy change {step.change:.2e}   {step.seconds:.2f} s"
        common.say(args, f"iteration {step.number:>2}   {line}")

    names = ["seed", "start", "iterations", *(name for settings in _SETTINGS.values() for name in settings)]
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    trained = inspect.unwrap(train)(args.method, system, progress=show, **given)  # so that errors name flags
    common.warn(trained.warnings)
    trained.save(args.out)
    common.say(
        args, f"Wrote {args.out} after {trained.seconds:.2f} s; residual on fresh points {trained.residual:.2e}."
    )
    if args.controller_out:
        trained.save_controller(args.controller_out)
        common.say(args, f"Wrote the controller to {args.controller_out}.")

    if args.no_check:
        common.say(args, "It is not checked, so nothing is guaranteed; `certify check` does that.")
        common.write_json(args, {"verdict": None, "gap": None, **_record(args, trained), "check": None})
        return 0
    budget = options.budget()
    with cancel_on_interrupt(budget.cancel), progress_bar() as watch:
        result = Result(_blaming_limits(with_smallest_gap(Check(options).run(budget, watch), budget)))
    common.say(args, f"\n{result}")
    common.write_json(
        args, {"verdict": result.verdict, "gap": result.gap, **_record(args, trained), "check": result.to_json()}
    )
    return common.EXIT_CODES[result.verdict]


def _blaming_limits(result: Verification) -> Verification:
    """Where the controller is clipped at the witness, `grow` is the remedy in place of `retrain`."""
    loop, limits, decrease = result.problem.loop, result.problem.system.limits, result.findings["decrease"]
    if decrease.witness is None or loop.command is None:
        return result
    asked = evaluate(loop.command, decrease.witness)[0]
    if ((limits.low <= asked) & (asked <= limits.high)).all():
        return result
    given = {name: one for name, one in result.options.claim().items() if name in _SHARED_WITH_GROW}
    command = command_line("grow", given | {"out": "v.onnx", "controller_out": "u.onnx"})
    cause = "[limits] clip the controller at that point, and policy iteration ignores them."
    ending = f"To train within the limits, for the largest region that they allow:\n\n    {command}"
    return replace(result, notes=replace(result.notes, paragraphs=(*result.notes.paragraphs, cause), ending=ending))


def _record(args: argparse.Namespace, trained: Trained) -> dict[str, Any]:
    return {
        "method": trained.method,
        "system": trained.system.name,
        "out": args.out,
        "controller_out": args.controller_out,
        "settings": trained.settings,
        "iterations": [asdict(step) for step in trained.history],
        "residual": trained.residual,
        "seconds": trained.seconds,
        "warnings": trained.warnings,
    }
