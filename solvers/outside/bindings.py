"""The Python interfaces of the solvers. All of this runs in a child process, where it can be killed."""

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

from solvers.outside import NoAnswerError
from solvers.outside.query import RELATIONS, Assignment, Query, is_state
from solvers.outside.rational import holds_exactly


def dreal_version() -> str:
    import dreal

    return str(dreal.__version__)


def dreal_solve(query: Query, delta: float, jobs: int) -> Assignment | None:
    """The query must be relaxed."""
    import dreal

    names = {*query.ranges, *(term.value for term in query.terms if term.op == "variable")}
    variables = {name: dreal.Variable(name) for name in sorted(names)}
    config = dreal.Config()
    config.precision, config.number_of_jobs = delta, jobs
    context = dreal.Context()
    context.config = config
    context.SetLogic(dreal.Logic.QF_NRA)
    for name, variable in variables.items():
        context.DeclareVariable(variable)
        if name in query.ranges:
            context.SetInterval(variable, *query.ranges[name])
    operations: dict[str, Callable[..., Any]] = {
        **{name: getattr(dreal, name) for name in ("tanh", "sin", "cos", "exp", "log", "sqrt", "atan")},
        "variable": lambda name: dreal.Expression(variables[name]),
        "number": dreal.Expression,
        "+": lambda *args: reduce(operator.add, args),
        "*": operator.mul,
        "/": operator.truediv,
        "square": lambda z: z**2,
        "abs": abs,
        "max": dreal.Max,
    }
    values = query.interpret(operations, query.sides())
    for left, relation, right in query.atoms:
        context.Assert(RELATIONS[relation](values[left], values[right]))
    box = context.CheckSat()
    if box is None:  # a box that satisfies the query can be falsy
        return None
    return Assignment({name: box[variable].mid() for name, variable in variables.items() if is_state(name)})


def lirpa_version() -> str:
    """Also bounds one function, since a release can import and yet not run on this torch."""
    import auto_LiRPA
    import numpy as np

    from solvers.claim import Claim, Inequality
    from solvers.graph import apply, variable

    x = variable(1)
    claim = Claim("probe", x, (), (Inequality(apply("square", apply("tanh", x)), ">", 0.0),))
    low, high = lirpa_bound("probe", claim, (np.array([[1.0]]), np.array([[3.0]])), 1)
    if not low.item() - 1e-9 <= np.tanh(1) ** 2 < np.tanh(3) ** 2 <= high.item() + 1e-9:
        raise NoAnswerError(f"it bounds tanh(x)² on [1, 3] by [{low.item()}, {high.item()}]")
    return str(auto_LiRPA.__version__)


def lirpa_bound(*args: Any) -> Any:
    from solvers.outside import crown

    return crown.bound(*args)


def z3_version() -> str:
    import z3

    return str(z3.get_version_string())


def z3_solve(query: Query) -> Assignment | None:
    import z3

    model = _z3_model(_z3_formulas(query))
    if model is None:
        return None
    found = {name: model.eval(z3.Real(name), True) for name in query.ranges if is_state(name)}
    floats = {
        name: float((value.approx(40) if z3.is_algebraic_value(value) else value).as_fraction())
        for name, value in found.items()
    }
    return Assignment(floats, exact=holds_exactly(query, floats))


def _z3_model(formulas: list[Any]) -> Any:
    """None if there is none. z3's two procedures each stall where the other is instant, so they take growing turns."""
    import z3

    procedures, milliseconds = [z3.SimpleSolver, z3.Solver], 250
    while procedures:
        procedure = procedures.pop(0)
        solver = procedure()
        solver.set("timeout", milliseconds)
        solver.add(formulas)
        if (verdict := solver.check()) != z3.unknown:
            return solver.model() if verdict == z3.sat else None
        if solver.reason_unknown() in ("timeout", "canceled"):
            procedures.append(procedure)
        milliseconds *= 2
    raise NoAnswerError(f"it gave up ({solver.reason_unknown()})")


def _z3_number(value: float) -> Any:
    import z3

    return z3.RealVal(str(Fraction(value)))


def _z3_formulas(query: Query) -> list[Any]:
    import z3

    formulas = [
        z3.And(_z3_number(low) <= z3.Real(name), z3.Real(name) <= _z3_number(high))
        for name, (low, high) in query.ranges.items()
    ]

    def solution(equation: Callable[[Any], Any]) -> Any:
        unknown = z3.FreshReal()
        formulas.append(equation(unknown))
        return unknown

    zero, one = z3.RealVal(0), z3.RealVal(1)
    operations: dict[str, Callable[..., Any]] = {
        "variable": z3.Real,
        "number": _z3_number,
        "+": z3.Sum,
        "*": operator.mul,
        "square": lambda z: z * z,
        "abs": lambda z: z3.If(z >= 0, z, -z),
        "relu": lambda z: z3.If(z >= 0, z, zero),
        "step": lambda z, at_zero: z3.If(z > 0, one, z3.If(z < 0, zero, at_zero)),
        "reciprocal": lambda z: solution(lambda r: r * z == 1),
        "sqrt": lambda z: solution(lambda r: z3.And(r >= 0, r * r == z)),
    }
    values = query.interpret(operations, [*query.sides(), *query.needs])
    return formulas + [RELATIONS[relation](values[left], values[right]) for left, relation, right in query.atoms]
