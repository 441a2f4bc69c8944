"""Imports run one way, and no file reaches into another's private fields."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("solvers", "adapters"),
    *("certify.support", "certify.systems", "certify.loop", "certify.specification"),
    *("certify.simulation", "certify.verification"),
    *("certify.certificates", "certify.training", "certify.synthesis", "certify.reporting"),
    *("certify.api", "certify.gate", "certify.cli"),
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for package in ("solvers", "adapters", "certify")
    for path in (ROOT / package).rglob("*.py")
}
INSIDE = [name for name in TREES if name.startswith("certify.") and name != "certify.__main__"]


def imports(module):
    """Those inside functions count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def layer(module):
    return next(index for index, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_each_layer_imports_only_earlier_ones():
    modules = [name for name in TREES if name not in ("certify", "certify.__main__")]
    pairs = [(one, other) for one in modules for other in imports(one) if (other, one in INSIDE) != ("certify", True)]
    assert [(one, other) for one, other in pairs if layer(other) > layer(one)] == []


def test_the_layers_take_only_the_version_from_the_top():
    nodes = [node for name in INSIDE for node in ast.walk(TREES[name]) if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in nodes if node.module == "certify" for alias in node.names} == {"__version__"}


def test_there_is_no_import_circle():
    modules = set(TREES) - {"certify", "certify.__main__"}
    order = graphlib.TopologicalSorter({name: set(imports(name)) & modules - {name} for name in modules})
    assert len(list(order.static_order())) == len(modules)


def test_private_fields_stay_in_their_file():
    reaching = [
        (name, node.attr)
        for name in INSIDE
        for node in ast.walk(TREES[name])
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__")
        if node.attr not in ("_replace", "_asdict", "_fields")  # a named tuple's, which are public
        if not (isinstance(node.value, ast.Name) and node.value.id in ("self", "cls"))
    ]
    assert reaching == []


def test_the_tests_mirror_the_layers():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders <= {name.rpartition(".")[2] for name in LAYERS} | {"docs"}


def test_no_two_classes_share_a_name():
    names = [node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    # `certify.Condition` is the public record of a specification's `Condition`.
    assert {name for name in names if names.count(name) > 1} == {"Condition"}
