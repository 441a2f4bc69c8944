"""Makes one-line changes to the trusted code, and counts how many of them the nearest tests notice.

    python benchmarks/mutation.py [--each N] [--seed S] [--skip N] [--groups kernels,branch] [--only TEXT]

It draws N mutants from each group. No file is changed: a forked process imports the mutant in place of the module, so
this needs Linux or macOS. A survivor needs a test, or a reason in `mutation_survivors.toml`; else the exit code is 1.
"""

import argparse
import ast
import hashlib
import os
import resource
import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).resolve().parents[1]
_MOST_SECONDS = 45  # of processor time; a mutant that loops for longer counts as noticed
_ENCLOSURES = "solvers/test_enclosures.py"
_BOUNDS = "solvers/test_quadratic_bounds.py"

# For each group: its nearest tests, and its files with their trusted functions.
GROUPS: dict[str, tuple[list[str], dict[str, list[str]]]] = {
    "claims": (
        ["solvers/test_claims.py", "solvers/test_engine.py"],
        {
            "solvers/claim.py": ["faces", "contains", "sign", "strict", "nodes"],
            "solvers/witness.py": ["confirm", "breaks"],
            "solvers/taylor/goals.py": ["to_goal"],
        },
    ),
    "conditions": (
        [f"specification/test_{name}.py" for name in ("claim_formulas", "conditions", "tubes")],
        {
            f"certify/specification/{name}.py": [
                "make_claims",
                "_claim",
                "_falls",
                "_room",
                "_drift",
                "_spread",
                "_in_ball",
            ]
            for name in ("ball", "boundary", "decrease", "enclosure", "safe")
        },
    ),
    "kernels": (
        [_ENCLOSURES],
        {
            "solvers/taylor/kernels/forward.py": [
                "rescale",
                "add",
                "product",
                "apply",
                "flat",
                "_economise",
                "_compose",
            ],
            "solvers/taylor/kernels/model.py": ["norms", "multiply", "convolve", "store"],
            "solvers/taylor/kernels/linear.py": ["finish_affine"],
            "solvers/taylor/kernels/backward.py": ["_charge", "tighten"],
            "solvers/functions/kinks.py": ["_two_slopes", "range_from_zero", "_parabola", "range"],
        },
    ),
    "bounds": (
        [_BOUNDS, "solvers/test_engine.py"],
        {
            "solvers/taylor/kernels/quadratic.py": ["goal", "eliminate"],
            "solvers/taylor/kernels/trim.py": ["_lowered"],
            "solvers/taylor/bounder.py": ["_within"],
        },
    ),
    "branch": (
        ["solvers/test_engine.py"],
        {
            "solvers/branch/tree.py": ["finished", "proved", "take", "settle", "grow"],
            "solvers/branch/boxes.py": ["halved"],
            "solvers/branch/frame.py": ["around", "hull"],
        },
    ),
    "replay": (
        [f"certificates/test_{name}.py" for name in ("replay_rounding", "replay_bounds", "certificates")],
        {
            "certify/certificates/checker/checker.py": ["check_witness", "check_subdivision", "leaves", "_covers"],
            "certify/certificates/checker/boxes.py": ["check", "_form", "_positive"],
            "certify/certificates/checker/models.py": ["_sum", "_product", "_affine", "_composition_error"],
            "certify/certificates/checker/points.py": ["holds_at", "fails_at"],
        },
    ),
    "matrix": (
        ["solvers/test_matrix.py", "solvers/test_blocks.py"],
        {
            "solvers/matrix/forms.py": ["least", "spectral_norm", "mapped", "times_constant"],
            "solvers/matrix/sectors.py": ["sector", "_running_means"],
            "solvers/matrix/lifting.py": ["tightened", "_product", "_function", "_length", "below"],
            "solvers/matrix/inequality.py": ["excess", "least"],
            "solvers/blocks/division.py": ["divided", "_by_value", "_cases", "_steps"],
            "solvers/blocks/sums.py": ["parts", "bounded", "_outside"],
            "certify/certificates/checker/matrices.py": ["matrices_prove", "holds", "_positive"],
        },
    ),
    "reader": (
        [f"adapters/test_{name}.py" for name in ("onnx_operators", "continuity", "onnx_files", "misreadings")],
        {
            "adapters/reader/element_types.py": ["typed", "_result_type", "_result_span", "_span", "_product"],
            "adapters/reader/local_functions.py": ["expanded", "_called"],
            "adapters/reader/old_opsets.py": ["require_present_meaning"],
            "adapters/reader/control_flow.py": ["_choose", "_loop", "_scan"],
            "adapters/reader/masks.py": ["_mask", "_spread", "_keeps_all"],
            "adapters/reader/operators/arithmetic.py": ["extreme", "_clip", "_remainder", "_rounded", "_cast"],
            "adapters/reader/operators/branches.py": ["_logic", "_never_nan", "_choice", "_joined", "_guarded"],
            "adapters/continuity.py": ["without_steps", "gap", "dropped_softplus", "joined"],
            "adapters/gaps.py": ["_bound"],
        },
    ),
}

_OPPOSITES = [("smaller", "larger"), ("min", "max"), ("minimum", "maximum"), ("any", "all"), ("low", "high")]
_NAMES = dict([*_OPPOSITES, *(pair[::-1] for pair in _OPPOSITES)])
_RELATIONS = {"<": "<=", "<=": ">", ">": ">=", ">=": "<"}
_OPERATORS: dict[type, type] = {
    **{ast.Sub: ast.Add, ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.And: ast.Or, ast.Or: ast.And},
    **{ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt, ast.Eq: ast.NotEq},
}


@dataclass(frozen=True)
class Mutant:
    path: str
    name: str  # it has no line number, so that it outlasts other edits
    source: str


def changes(node: ast.AST) -> Iterator[ast.AST]:
    """What one expression may become: a term dropped, or a sign, a comparison or a name turned round."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            yield from (left, right)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            yield ast.BinOp(left, _OPERATORS[type(operator)](), right)
        case ast.BoolOp(operator, values):
            yield ast.BoolOp(_OPERATORS[type(operator)](), values)
        case ast.Compare(left, [operator], others) if type(operator) in _OPERATORS:
            yield ast.Compare(left, [_OPERATORS[type(operator)]()], others)
        case ast.UnaryOp(ast.Not() | ast.Invert() | ast.USub(), operand) | ast.Call(ast.Name("abs"), [operand]):
            yield operand
        case ast.Call(ast.Name(name), arguments, keywords) if name in _NAMES:
            yield ast.Call(ast.Name(_NAMES[name]), arguments, keywords)
        case ast.Attribute(owner, name, ast.Load()) if name in _NAMES:
            yield ast.Attribute(owner, _NAMES[name])
        case ast.Constant(str(text)) if text in _RELATIONS:
            yield ast.Constant(_RELATIONS[text])


def mutants(path: str, functions: list[str]) -> Iterator[Mutant]:
    source, seen = (ROOT / path).read_bytes(), Counter[str]()
    starts = [0]
    for line in source.splitlines(keepends=True):
        starts.append(starts[-1] + len(line))
    for function in ast.walk(ast.parse(source)):
        if isinstance(function, ast.FunctionDef) and function.name in functions:
            for node in (node for statement in function.body for node in ast.walk(statement)):
                for changed in map(ast.unparse, changes(node)):
                    place: Any = node
                    first, last = starts[place.lineno - 1] + place.col_offset, starts[place.end_lineno - 1]
                    text = source[:first] + f"({changed})".encode() + source[last + place.end_col_offset :]
                    name = f"{Path(path).stem}.{function.name}: {ast.unparse(node)} -> {changed}"
                    seen[name] += 1
                    yield Mutant(path, name + (f" ({seen[name]})" if seen[name] > 1 else ""), text.decode())


def passes(tests: list[str], mutant: Mutant | None, scratch: Path) -> bool:
    sys.stdout.flush()
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if mutant:
            resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        _install(mutant, scratch)
        paths = [str(ROOT / "tests" / test) for test in tests]
        # --failed-first starts with the tests that noticed earlier mutants.
        os._exit(pytest.main([*paths, "-xq", "--tb=no", "--failed-first", "-o", f"cache_dir={scratch / 'pytest'}"]))
    finally:
        os._exit(1)


def _install(mutant: Mutant | None, scratch: Path) -> None:
    """Kernels are traced afresh, so that they show the mutant, and machine code is kept by the text that it is from."""
    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> Any:
        mutated = mutant is not None and Path(loader.path).resolve() == ROOT / mutant.path
        return compile(mutant.source, loader.path, "exec") if mutant and mutated else original(loader, name)

    SourceFileLoader.get_code = get_code  # type: ignore[assignment]
    from solvers.native import compiler

    compile_text = compiler.Compiler._compile

    def compile_once(self: compiler.Compiler, text: str) -> bytes:
        stored = scratch / hashlib.sha256(text.encode()).hexdigest()
        if not stored.exists():
            stored.write_bytes(compile_text(self, text))
        return stored.read_bytes()

    compiler.Compiler._compile = compile_once  # type: ignore[method-assign]
    compiler._shared[:] = [compiler.Compiler(None)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--each", type=int, default=20, help="mutants from each group (20)")
    parser.add_argument("--seed", type=int, default=0, help="chooses them (0)")
    parser.add_argument("--skip", type=int, default=0, help="passes over this many of each draw, for fresh ones (0)")
    parser.add_argument("--groups", default=",".join(GROUPS), help="which groups (all)")
    parser.add_argument("--only", action="append", help="in place of a draw, the mutants whose names hold this text")
    args = parser.parse_args()
    reasons = tomllib.loads(Path(__file__).with_name("mutation_survivors.toml").read_text(encoding="utf-8"))
    for library in ("numpy", "scipy.linalg", "scipy.special", "flint", "onnx", "llvmlite.binding"):
        import_module(library)  # once, and not in every child
    sys.path.insert(0, str(ROOT))
    rows, unexplained = [], 0
    with tempfile.TemporaryDirectory() as folder:
        for group in args.groups.split(","):
            tests, files = GROUPS[group]
            every = [mutant for path, functions in files.items() for mutant in mutants(path, functions)]
            drawn = sorted(every, key=lambda one: hashlib.sha256(f"{args.seed}{one.name}".encode()).digest())
            drawn = (
                [one for one in drawn if any(map(one.name.__contains__, args.only))]
                if args.only
                else drawn[args.skip : args.skip + args.each]
            )
            if drawn and not passes(tests, None, Path(folder)):
                sys.exit(f"The tests of `{group}` fail with no mutant. Mend them first.")
            survivors = [mutant.name for mutant in drawn if passes(tests, mutant, Path(folder))]
            for name in survivors:
                print(f"{name}\n    survives: {reasons.get(name, 'NO REASON IS KNOWN')}", flush=True)
            unexplained += len(set(survivors) - set(reasons))
            rows.append(f"| {group} | {len(every)} | {len(drawn)} | {len(drawn) - len(survivors)} | {len(survivors)} |")
    print("\n| code | mutants | drawn | noticed | survive |\n| --- | --- | --- | --- | --- |", *rows, sep="\n")
    print(f"\n{unexplained} survivors have no reason. {sum(os.times()[:4]):.0f} processor seconds")
    return int(unexplained > 0)


if __name__ == "__main__":
    sys.exit(main())
