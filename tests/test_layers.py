"""Data flows one way: each layer imports only from those before it, and no import is circular."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import skcount

PACKAGE = Path(skcount.__file__).parent
#: A module belongs to the longest name here that its own begins with.
LAYERS = [
    {"exceptions"},
    {"_utils"},
    {"_data.validation"},
    {"_data.history"},
    {"_data.design"},
    {"_data"},
    {"_data.dask_frames"},
    {"_numerics"},
    {"_likelihood"},
    {"_optimize"},
    {"distributions"},
    {"_base.model"},
    {"_base.prediction"},
    {"_base.fitting"},
    {"_base"},
    {"_estimators"},
    {"_tariff"},
    {"_model_files"},
    {"datasets", "inference", "metrics", "model_selection", "preprocessing", "ratemaking"},
    {"plotting"},
    {"_cli", "_pickles"},
    {"__main__"},
]


@cache
def imports():
    """For each module of the package, the modules that it imports anywhere in its file."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found = graph[name.removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
    del graph["skcount"]
    return graph


def depth(module):
    depths = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    enclosing = [name for name in depths if f"{module}.".startswith(f"skcount.{name}.")]
    return depths[max(enclosing, key=len)]


def test_each_layer_imports_only_from_those_before_it():
    graph = imports()
    upward = [(a, b) for a in graph for b in graph[a] & graph.keys() if depth(b) > depth(a)]
    assert len(graph) > 100 and upward == []


def test_no_import_is_circular():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()  # a circle raises


def test_the_mathematics_needs_neither_pandas_nor_scikit_learn():
    for module, used in imports().items():
        if module.split(".")[1] in ("_numerics", "_likelihood"):
            assert not {name.partition(".")[0] for name in used} & {"pandas", "sklearn"}, module


def test_no_folder_has_more_than_a_dozen_files():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert {folder: n for folder, n in sizes.items() if n > 12} == {}


def test_the_optimiser_knows_no_model():
    for module, used in imports().items():
        if module.startswith("skcount._optimize"):
            families = {name.split(".")[2] for name in used if "skcount._likelihood." in name}
            assert families <= {"base"}, module
    for path in (PACKAGE / "_optimize").glob("*.py"):
        assert not re.search("omega|sarmanov", path.read_text("utf-8"), re.IGNORECASE), path
