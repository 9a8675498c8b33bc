"""Imports run one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sklearn_ebshrink"
ROOMS = (
    "findings utils data likelihoods regression noise mixtures posteriors "
    "bayes mixed related smoothing tuning base"
)
# A part may import from itself and from earlier layers, but not from its own layer.
LAYERS = [
    ["_stored", "exceptions"],
    *([f"_core.{room}"] for room in ROOMS.split()),
    ["kernel", "linear", "priors", "counts", "preprocessing", "datasets"],
    ["ensemble"],
    ["noise", "vectors"],
    ["groups"],
    ["tables", "combining"],
    ["decisions", "metrics", "plot"],
    ["_legacy"],
]
LAYER_OF = {part: index for index, layer in enumerate(LAYERS) for part in layer}
MODULES = [
    path.relative_to(PACKAGE)
    for path in sorted(PACKAGE.rglob("*.py"))
    if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py", PACKAGE / "_core/__init__.py")
]


def part_of(names):
    return ".".join(names[:2]) if names[0] == "_core" else names[0]


def imports_of(module):
    """The dotted path, within the package, of each name that `module` imports from it."""
    home = ".".join([PACKAGE.name, *module.parent.parts])
    for node in ast.walk(ast.parse((PACKAGE / module).read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), home) + "."
            for alias in node.names:
                package, *names = (prefix + alias.name).split(".")
                if package == PACKAGE.name:
                    yield names


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_imports_come_from_below(module):
    own = part_of(module.with_suffix("").parts)
    assert own in LAYER_OF
    for names in imports_of(module):
        other = part_of(names)
        if other != own:
            assert LAYER_OF[other] < LAYER_OF[own], names
            assert own == "_legacy" or not any(name.startswith("_") for name in names[1:]), names
