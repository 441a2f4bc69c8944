"""A controller as C99 that needs only math.h and allocates nothing."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from adapters.single import lowered, single_limits
from adapters.stateful import Stateful
from solvers.claim import Box
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Concat, Constant, Graph, Node, Product, Select, Sum, walk

# {z} is the argument, and {f} is the suffix of float functions and numbers. Each passes a NaN on.
_FUNCTIONS = {
    "relu": "{z} < 0 ? 0 : {z}",
    "abs": "fabs{f}({z})",
    "step": "{z} > 0 ? 1 : {z} < 0 ? 0 : {z} + 0.5{f}",
    "square": "{z} * {z}",
    "reciprocal": "1 / {z}",
    "sigmoid": "1 / (1 + exp{f}(-{z}))",
    **{name: name + "{f}({z})" for name in ("sqrt", "exp", "log", "tanh", "sin", "cos", "atan", "erf")},
}
# GCC and MSVC announce the flags that let them change a result or assume that there is no NaN. Clang and older GCC do
# not announce them all, and are told to compute precisely instead.
_STRICT_ARITHMETIC = """\
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST) \\
    || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "compile this controller without -ffast-math, -funsafe-math-optimizations, -ffinite-math-only and /fp:fast"
#elif defined(__clang__) && __clang_major__ >= 13
#pragma float_control(precise, on)
#elif defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 12
#pragma GCC optimize("no-unsafe-math-optimizations")
#endif
"""


def to_c(graph: Graph, limits: Box, single: bool, comment: Sequence[str]) -> str:
    """`void certify_control(const T *x, T *u)`, which computes the graph and then clips it to the limits.

    If any reading is NaN, so is every command.
    """
    writer = _CWriter(single)
    signature = f"void certify_control(const {writer.kind} *x, {writer.kind} *u)"
    return _source(writer, comment, [f"{signature};", "", *writer.function(signature, graph, limits)])


def to_c_with_memory(controller: Stateful, single: bool, comment: Sequence[str]) -> str:
    """The struct `certify_memory`, with `certify_reset` and `certify_step`.

    If any reading is NaN, so is every command, and the memory stays as it was.
    """
    writer, n, known, size = _CWriter(single), controller.states, controller.known, controller.memory
    kind, count, inputs = writer.kind, controller.command.input.size, controller.command.output.size
    reset = f"void certify_reset(certify_memory *m, const {kind} *x, const {kind} *known)"
    step = f"void certify_step(certify_memory *m, const {kind} *x, const {kind} *known, {kind} *u)"
    lines = [
        f"typedef struct certify_memory {{ {kind} value[{size or 1}]; }} certify_memory;",
        "",
        f"{reset};",
        f"{step};",
        "",
    ]
    parts = {"command": controller.command, "update": controller.update, "start": controller.start}
    for name, graph in parts.items():
        signature = f"static void certify_{name}(const {kind} *x, {kind} *u)"
        lines += writer.function(signature, graph, controller.limits if name == "command" else None) if graph else []

    def copy(length: int, source: str, target: str) -> list[str]:
        return [f"for (i = 0; i < {length}; i++) {target} = {source};"] if length else []

    opening = [f"{kind} r[{count + inputs}];", "int i;", "(void)known;", *copy(n, "x[i]", "r[i]")]
    starting = [*opening, *copy(known, "known[i]", f"r[{n} + i]"), "certify_start(r, m->value);"]
    stepping = [*opening, *copy(size, "m->value[i]", f"r[{n} + i]"), *copy(known, "known[i]", f"r[{n + size} + i]")]
    stepping += [f"certify_command(r, r + {count});", *copy(inputs, f"r[{count} + i]", "u[i]")]
    stepping += [f"if (!isnan(r[{count}])) certify_update(r, m->value);" if size else "(void)m;"]
    lines += _body(reset, starting if size else ["(void)x;", "(void)known;", "m->value[0] = 0;"])
    return _source(writer, comment, [*lines, *_body(step, stepping)])


def _source(writer: "_CWriter", comment: Sequence[str], functions: list[str]) -> str:
    heading = [f" * {line}".rstrip() for text in comment for line in textwrap.wrap(_harmless(text), 100) or [""]]
    return "\n".join(["/*", *heading, " */", "#include <math.h>", "", _STRICT_ARITHMETIC, *writer.tables, *functions])


def _body(signature: str, lines: list[str]) -> list[str]:
    return [signature, "{", *(f"    {line}" for line in lines), "}", ""]


def _harmless(text: str) -> str:
    """A name must not end the comment, start another, or make a trigraph or a line splice."""
    return re.sub(r"[^ -~]|[*?\\]", "_", text)


class _CWriter:
    def __init__(self, single: bool) -> None:
        self._single = single
        self.kind, self._suffix = ("float", "f") if single else ("double", "")
        self.names: dict[Node, str] = {}
        self.tables: list[str] = []
        self.lines: list[str] = []

    def function(self, signature: str, graph: Graph, limits: Box | None) -> list[str]:
        """It reads `x`, and writes the graph's values, within any limits, to `u`."""
        graph, free = lowered(graph, self._single), np.full(graph.output.size, np.inf)
        self.names, self.lines, limits = {graph.input: "x"}, ["int i, lost = 0;"], limits or Box(-free, free)
        for node in walk([graph.output]):
            self.names[node] = "x" if node is graph.input else self.write(node)
        self.clip(graph.output, single_limits(limits) if self._single else limits)
        self.pass_on_nan(graph.input, graph.output)
        return _body(signature, self.lines)

    def write(self, node: Node) -> str:
        if isinstance(node, Constant):
            return self._numbers(node.values)
        name, args = f"v{len(self.names)}", [self.names[arg] for arg in node.args]
        self.lines.append(f"{self.kind} {name}[{node.size}];")
        self.lines += self._statements(node, name, args)
        return name

    def clip(self, output: Node, limits: Box) -> None:
        """By comparisons, since fmax and fmin would turn a NaN into a limit."""
        for index, (low, high) in enumerate(zip(limits.low, limits.high, strict=True)):
            value = f"{self.names[output]}[{index}]"
            sides = [(sign, self._number(limit)) for sign, limit in (("<", low), (">", high)) if np.isfinite(limit)]
            choices = "".join(f"{value} {sign} {limit} ? {limit} : " for sign, limit in sides)
            self.lines.append(f"u[{index}] = {choices}{value};")

    def pass_on_nan(self, readings: Node, commands: Node) -> None:
        """The readings are tested first, in case the caller has the commands overwrite them."""
        self.lines.insert(1, f"for (i = 0; i < {readings.size}; i++) lost = lost || isnan({self.names[readings]}[i]);")
        self.lines.append(f"for (i = 0; lost && i < {commands.size}; i++) u[i] = ({self.kind})NAN;")

    def _statements(self, node: Node, name: str, args: list[str]) -> Iterator[str]:
        each = f"for (i = 0; i < {node.size}; i++)"
        match node:
            case Sum() | Product():
                yield f"{each} {name}[i] = {args[0]}[i] {'+' if isinstance(node, Sum) else '*'} {args[1]}[i];"
            case Select():
                yield f"{each} {name}[i] = {args[0]}[{self._table('int', map(str, node.indices))}[i]];"
            case Concat():
                starts = np.cumsum([0, *(arg.size for arg in node.args)])
                for arg, source, start in zip(node.args, args, starts, strict=False):
                    yield f"for (i = 0; i < {arg.size}; i++) {name}[{start} + i] = {source}[i];"
            case Affine():
                weights, width = self._numbers(node.weight.ravel()), node.args[0].size
                yield f"{each} {{"
                yield f"    {self.kind} sum = {self._numbers(node.bias)}[i];"
                yield f"    for (int j = 0; j < {width}; j++) sum += {weights}[i * {width} + j] * {args[0]}[j];"
                yield f"    {name}[i] = sum;"
                yield "}"
            case Apply() if isinstance(node.function, Power):
                base = _FUNCTIONS["relu"].format(z=f"{args[0]}[i]")
                yield f"{each} {name}[i] = pow({base}, {self._number(float(node.function.exponent))});"
            case Apply():
                yield f"{each} {name}[i] = {_FUNCTIONS[node.function.name].format(z=f'{args[0]}[i]', f=self._suffix)};"
            case _:
                raise ValueError(f"the graph depends on {node}, which is not its input")

    def _number(self, value: float) -> str:
        """In hexadecimal, which every compiler reads exactly."""
        stored = float(np.float32(value)) if self._single else float(value)
        return re.sub(r"\.?0*p", "p", stored.hex()) + self._suffix

    def _numbers(self, values: np.ndarray) -> str:
        return self._table(self.kind, map(self._number, values.tolist()))

    def _table(self, kind: str, words: Iterable[str]) -> str:
        name = f"table{len(self.tables)}"
        body = textwrap.fill(
            ", ".join(words), 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        self.tables.append(f"static const {kind} {name}[] = {{\n{body}\n}};\n")
        return name
