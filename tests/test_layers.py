"""Data flows one way: each layer imports only from those before it, and no import is circular."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import skcount

PACKAGE = Path(skcount.__file__).parent
LAYERS = [
    {"_arrays", "_parallel", "_partitions", "_progress", "_warn", "exceptions"},
    {"_inputs"},
    {"_cluster"},
    {"_numerics"},
    {"_likelihood"},
    {"_fitting"},
    {"distributions"},
    {"_base"},
    {"_estimators"},
    {"_composite", "_evaluation", "_model_files"},
    {"datasets", "inference", "metrics", "model_selection", "preprocessing", "ratemaking"},
    {"plotting"},
    {"_cli"},
    {"__main__"},
]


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
    return next(i for i, layer in enumerate(LAYERS) if module.split(".")[1] in layer)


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
