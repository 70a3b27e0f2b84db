"""Imports point down the layers of docs/design.md, never up."""

import ast
import collections
import graphlib

import pytest
from helpers import ROOT

LAYERS = {
    1: ["cli", "__main__", "__init__", "_moved"],
    2: ["paper", "study", "plots", "examples"],
    3: ["analysis", "tuning", "fitting"],
    4: ["simulation"],
    5: ["execution"],
    6: ["storage"],
    7: ["engine"],
    8: ["algorithms", "problems", "schedules", "optimizers", "models", "theory"],
    9: ["core", "_version"],
}
LAYER = {part: number for number, parts in LAYERS.items() for part in parts}
APART = {("algorithms", "problems"), ("problems", "algorithms")}
APART |= {(host, part) for host in ("engine", "execution") for part in LAYERS[8]}
LOWEST_USER = {"matplotlib": 2, "click": 1, "xarray": 6, "pandas": 6, "pyarrow": 3, "formulaic": 3, "tqdm": 5}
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
        assert LAYER[own] <= LOWEST_USER.get(package, 9), package
        if package == "jaxiv":
            assert LAYER[rest[0]] >= LAYER[own] and (own, rest[0]) not in APART, rest
        else:
            assert not any(name.startswith("_") for name in rest), f"private API of {package}"


def test_no_modules_import_each_other_in_a_circle():
    modules = {path: ".".join(("jaxiv", *path.with_suffix("").parts)) for path in FILES}
    graph = {
        name: {".".join(parts[:n]) for parts in imports(path) for n in (len(parts) - 1, len(parts))}
        for path, name in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a circle
    assert order.index("jaxiv.fitting.summary") < order.index("jaxiv.fitting.fit")


def test_no_two_classes_share_a_name_or_differ_by_a_plural():
    trees = (ast.parse((ROOT / "jaxiv" / path).read_text()) for path in FILES)
    classes = [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(name.lstrip("_").removesuffix("s") for name in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_folders_of_tests_follow_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders and folders <= {path.parts[0] for path in FILES}
