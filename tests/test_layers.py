"""Imports point down the layers of docs/design.md, never up."""

import ast

import pytest
from helpers import ROOT

LAYERS = {
    1: ["cli", "study", "plots", "examples", "__main__", "__init__"],
    2: ["studies", "tuning", "fitting"],
    3: ["engine"],
    4: ["algorithms", "problems", "schedules", "optimizers", "models", "theory"],
    5: ["core", "_version"],
}
LAYER = {part: number for number, parts in LAYERS.items() for part in parts}
APART = {("algorithms", "problems"), ("problems", "algorithms"), *(("engine", part) for part in LAYERS[4])}
LOWEST_USER = {"matplotlib": 1, "click": 1, "xarray": 2, "pandas": 2, "pyarrow": 2, "tqdm": 2}
FILES = sorted(path.relative_to(ROOT / "jaxiv") for path in (ROOT / "jaxiv").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse((ROOT / "jaxiv" / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=str)
def test_imports(path):
    own = path.parts[0].removesuffix(".py")
    for package, *rest in imports(path):
        assert LAYER[own] <= LOWEST_USER.get(package, 5), package
        if package == "jaxiv":
            assert LAYER[rest[0]] >= LAYER[own] and (own, rest[0]) not in APART, rest
        else:
            assert not any(name.startswith("_") for name in rest), f"private API of {package}"
