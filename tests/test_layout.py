"""The package keeps the shape that docs/architecture.md describes."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skcount

PACKAGE = Path(skcount.__file__).parent
MODELS = {"_ingarch", "_smoothing", "_coupled", "_nowcasting"}
#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    {"_limits", "_machine", "_parallel", "_parameter_names", "_typing", "exceptions"},
    {"kernels"},
    {"_data"},
    {"_core", "counterfactuals", "distribution"},
    MODELS,
    {"_arguments", "_compat", "_estimator", "_pipelines", "_state", "base", "zeros"}
    | {"auto", "components", "coupled", "ensemble", "inar", "ingarch", "nowcasting", "panel"}
    | {"_explaining", "_pooling_estimator", "_regressor_fit", "regressor"},
    {
        "_backtest_windows",
        "_backtesting",
        "_cusum",
        "_packed_arrays",
        "_selection",
        "diagnostics",
        "hypothesis",
        "inspection",
        "interventions",
        "metrics",
    }
    | {"model_selection", "monitoring", "preprocessing", "saving", "warmup"},
    {"__init__"},
    {"forecasting", "plotting"},
]
#: The parts that may import each library.
LIBRARIES = {
    "numba": {"kernels"},
    "sktime": {"forecasting"},
    "skpro": {"forecasting"},
    "matplotlib": {"plotting"},
    "pandas": set().union(*LAYERS[2:], {"_typing"}),
}
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for file in PACKAGE.rglob("*.py")
}


def part(module):
    return module.partition(".")[0]


def layer(module):
    (found,) = (i for i, parts in enumerate(LAYERS) if part(module) in parts)
    return found


def imported_modules(module):
    """The package's own modules that a module imports. It does so by relative imports only."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = module.split(".")[: -node.level] + (node.module or "").split()
            for alias in node.names:
                options = (
                    [*source, alias.name],
                    [*source, alias.name, "__init__"],
                    source,
                    [*source, "__init__"],
                )
                found.add(next(name for name in map(".".join, options) if name in TREES))
    return found


def imported_libraries(module):
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {part(alias.name) for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            found.add(part(node.module))
    return found


def private_accesses(tree):
    """The lines that use a private attribute of anything but ``self``."""
    return [
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in ("_replace", "_asdict", "_fields")  # A named tuple's public names.
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]


def nested_conditionals(tree):
    return [
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.IfExp)
        and sum(isinstance(child, ast.IfExp) for child in ast.walk(node)) > 1
    ]


def test_imports_point_down():
    graph = {module: imported_modules(module) for module in TREES}
    assert "_core.mixtures" in graph["distribution.marginal"]
    upward = [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)]
    assert upward == [("_selection.comparison", "forecasting.searches")]  # only on demand
    TopologicalSorter(graph).prepare()  # It raises on a cycle.
    assert not any("skcount" in imported_libraries(module) for module in TREES)


def test_the_models_never_import_each_other():
    for module in (module for module in TREES if part(module) in MODELS):
        assert {part(other) for other in imported_modules(module)} & MODELS <= {part(module)}


@pytest.mark.parametrize("library", LIBRARIES)
def test_libraries_stay_in_their_layers(library):
    users = {part(module) for module in TREES if library in imported_libraries(module)}
    assert users
    assert users <= LIBRARIES[library]


def test_few_places_reach_into_private_state():
    assert private_accesses(ast.parse("self._a; other._b; self.c._d")) == [1, 1]
    places = [(name, line) for name, tree in TREES.items() for line in private_accesses(tree)]
    assert len(places) <= 15, places


def test_no_conditional_expression_is_nested():
    assert nested_conditionals(ast.parse("f(a if b else c) if d else e")) == [1]
    places = [(name, line) for name, tree in TREES.items() for line in nested_conditionals(tree)]
    assert places == []


@pytest.mark.slow
@pytest.mark.sktime
def test_optional_packages_stay_optional():
    code = """import sys
sys.modules["matplotlib"] = None
import skcount
assert not {"sktime", "skpro"} & set(sys.modules)
skcount.diagnostics.pit_histogram(skcount.INGARCH(0, 0).fit(y=[1, 0, 2, 5]))
import skcount.forecasting
print("worked")
import skcount.plotting"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "worked\n"
    assert "ImportError: skcount.plotting needs matplotlib" in result.stderr
    assert "skcount[plot]" in result.stderr
