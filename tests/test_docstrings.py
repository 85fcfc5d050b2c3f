"""Every public class, function and method says what it takes and gives, in numpydoc's form."""

import inspect
import re

import pytest
from compatibility.surface import MODULES, find, public_paths
from conftest import HAS_SKTIME
from numpydoc.docscrape import NumpyDocString
from shared_data import ROOT

PATHS = public_paths([name for name in MODULES if HAS_SKTIME or name != "forecasting"])
#: Each class and function once, under its shortest path.
PUBLIC = {
    find(path): path
    for path in sorted(PATHS, key=len, reverse=True)
    if not inspect.ismodule(find(path))
}


def public_members():
    """The methods and properties that skcount defines for its public classes, each once."""
    found = {}
    for cls in filter(inspect.isclass, PUBLIC):
        for name in dir(cls):
            # scikit-learn writes the set_*_request methods.
            if name.startswith("_") or name.endswith("_request"):
                continue
            member = getattr(cls, name)
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            module = getattr(function, "__module__", None) or ""
            if inspect.isroutine(function) and module.startswith("skcount"):
                owner = next(parent for parent in cls.__mro__ if name in vars(parent))
                found[f"{owner.__name__}.{name}"] = member
    return found


def faults(thing, needs_example=False):
    """What the docstring of a class, function, method or property lacks."""
    text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    if not text:
        return ["it has no docstring"]
    sections = NumpyDocString(inspect.cleandoc(text))
    found = []
    if needs_example and ">>>" not in "".join(sections["Examples"]):
        found.append("it has no example")
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return found

    signature = inspect.signature(thing)
    taken = set(signature.parameters) - {"self", "cls"}
    described = {
        name.strip(" *\\")
        for entry in sections["Parameters"] + sections["Other Parameters"]
        for name in entry.name.split(",")
        if entry.desc
    }
    found += [f"{name} is not described" for name in sorted(taken - described)]
    found += [f"{name} is described but not taken" for name in sorted(described - taken)]
    has_result = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
    if has_result and not (sections["Returns"] or sections["Yields"]):
        found.append("its result is not described")
    return found


@pytest.mark.parametrize("thing", PUBLIC, ids=PUBLIC.get)
def test_a_class_or_function_has_parameters_a_result_and_an_example(thing):
    assert faults(thing, needs_example=True) == []


@pytest.mark.parametrize("name", MEMBERS := public_members())
def test_a_method_has_parameters_and_a_result(name):
    assert faults(MEMBERS[name]) == []


def test_each_class_and_function_has_a_page_in_the_reference():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    listed = {f"skcount.{name}" for name in re.findall(r"^   ([\w.]+)$", page, re.MULTILINE)}
    assert set(PUBLIC.values()) <= listed


def test_the_check_sees_each_kind_of_gap():
    def sloppy(a, b, c) -> int:
        """Adds.

        Parameters
        ----------
        a, d : int
            The terms.
        b : int
        """

    assert faults(sloppy, needs_example=True) == [
        "it has no example",
        "b is not described",
        "c is not described",
        "d is described but not taken",
        "its result is not described",
    ]
    assert faults(lambda: 0) == ["it has no docstring"]
