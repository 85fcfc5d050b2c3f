"""Records the public surface of the skcount that is imported: ``python surface.py FILE``.

Run it once for each release, on that release's own code, and never again for that file.
"""

import importlib
import inspect
import json
import re
import sys

import skcount

REQUIRED = "<required>"
PROPERTY = "<property>"


#: The modules whose ``__all__`` is public, beside the package's.
MODULES = (
    "coupled",
    "diagnostics",
    "forecasting",
    "inspection",
    "interventions",
    "metrics",
    "model_selection",
    "monitoring",
    "plotting",
    "preprocessing",
    "zeros",
)


def public_paths(modules=MODULES):
    """The dotted name of everything that the package and its public modules export."""
    paths = {f"skcount.{name}" for name in skcount.__all__}
    for name in modules:
        module = importlib.import_module(f"skcount.{name}")
        paths |= {module.__name__, *(f"{module.__name__}.{name}" for name in module.__all__)}
    return sorted(paths)


def find(path):
    module, _, name = path.rpartition(".")
    owner = importlib.import_module(module)
    return getattr(owner, name) if hasattr(owner, name) else importlib.import_module(path)


def default_of(argument):
    """As text, without a function's address."""
    if argument.default is argument.empty:
        return REQUIRED
    return re.sub(" at 0x[0-9a-f]+", "", repr(argument.default))


def arguments(function):
    """Each argument as [name, kind, default]."""
    return [
        [argument.name, argument.kind.name, default_of(argument)]
        for argument in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The arguments of the public methods that skcount defines for a class, and its properties."""
    found = {}
    for owner in cls.__mro__:
        if not owner.__module__.startswith("skcount"):
            continue
        for name in vars(owner):
            # scikit-learn writes the set_*_request methods, differently in each version.
            if name.startswith("_") or name.endswith("_request"):
                continue
            member = getattr(cls, name)
            found[name] = arguments(member) if callable(member) else PROPERTY
    return dict(sorted(found.items()))


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    entry = {"defined": f"{thing.__module__}.{thing.__qualname__}"}
    if not (inspect.isclass(thing) and issubclass(thing, Warning)):
        entry["arguments"] = arguments(thing)
    if inspect.isclass(thing):
        entry["members"] = members(thing)
    return entry


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(describe(find(path)))}" for path in public_paths()]
    with open(sys.argv[1], "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
