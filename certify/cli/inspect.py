"""`certify inspect`: what the verifier reads from a model file."""

import argparse
import math
from typing import Any

import numpy as np

import adapters
from certify.cli import common
from certify.support.outputs import require_writable
from certify.support.textfile import shorten
from certify.systems import constant_value
from solvers.claim import Box
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Affine, Apply, Constant, Graph, walk

_LAYERS_SHOWN = 24
_METADATA_WIDTH = 90


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="an ONNX file")
    parser.add_argument("--output", metavar="NAME", help="which output to read, where the model has several")
    parser.add_argument("--at", type=_point, metavar="X1,X2,...", help="evaluate the graph at this point")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    around = None if args.at is None else Box(np.array(args.at) - 1, np.array(args.at) + 1)
    model = adapters.load(args.model, args.output, domain=around)
    require_writable([args.json], model.files)
    report = _report(model)
    if args.at is not None:
        size = model.graph.input.size
        if len(args.at) != size:
            raise InputError(f"{model.name}: it takes {size} values, but --at gives {len(args.at)}. Give {size}.")
        values = evaluate(model.graph, args.at)[0].tolist()
        report |= {"at": args.at, "values": [value if math.isfinite(value) else None for value in values]}
        if None in report["values"]:
            report["warnings"].append(f"{model.name}: it is undefined at that point, or overflows float64 there.")
    common.warn(report["warnings"])
    if args.json != "-":
        common.say(args, _text(report))
    common.write_json(args, report)
    return 0


def _point(text: str) -> list[float]:
    try:
        point = [constant_value(part) for part in text.split(",")]
    except InputError:
        point = [math.nan]
    if not all(map(math.isfinite, point)):
        raise argparse.ArgumentTypeError(f"expected finite numbers with commas between them, not {text!r}")
    return point


def _report(model: adapters.LoadedModel) -> dict[str, Any]:
    return {
        "files": [str(path) for path in model.files],
        "inputs": list(model.inputs),
        "input_size": model.graph.input.size,
        "output": model.output,
        "output_size": model.graph.output.size,
        "outputs": list(model.outputs),
        "operators": model.operators,
        "layers": _layers(model.graph),
        "parameters": _parameters(model.graph),
        "deviation": model.deviation,
        "metadata": model.metadata,
        "warnings": list(model.warnings),
    }


def _layers(graph: Graph) -> list[str]:
    return [
        f"affine {node.args[0].size}->{node.size}" if isinstance(node, Affine) else node.function.name
        for node in walk([graph.output])
        if isinstance(node, Affine | Apply)
    ]


def _parameters(graph: Graph) -> int:
    nodes = walk([graph.output])
    weights = sum(node.weight.size + node.size for node in nodes if isinstance(node, Affine))
    return weights + sum(node.size for node in nodes if isinstance(node, Constant))


def _text(report: dict[str, Any]) -> str:
    layers, others = report["layers"], [name for name in report["outputs"] if name != report["output"]]
    hidden = [f"and {len(layers) - _LAYERS_SHOWN} more"] if len(layers) > _LAYERS_SHOWN else []
    rows = [
        ("files", ", ".join(report["files"])),
        ("input", f"{', '.join(report['inputs'])} (size {report['input_size']})"),
        ("output", f"{report['output']} (size {report['output_size']})"),
        ("not read", ", ".join(others)),
        ("operators", ", ".join(f"{count} {name}" for name, count in report["operators"].items())),
        ("read as", ", ".join(layers[:_LAYERS_SHOWN] + hidden)),
        ("parameters", f"{report['parameters']:,}"),
        ("onnxruntime", f"differs by at most {report['deviation']:.2g} on the sample points"),
        *(
            ("metadata", shorten(" ".join(f"{key}: {value}".split()), _METADATA_WIDTH))
            for key, value in report["metadata"].items()
        ),
        ("values", ", ".join("undefined" if one is None else repr(one) for one in report.get("values", ()))),
    ]
    return "\n".join(f"{label:<12} {_printable(text)}" for label, text in rows if text)


def _printable(text: str) -> str:
    """Names come from the file, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
