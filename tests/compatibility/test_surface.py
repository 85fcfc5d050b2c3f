"""Every call that a release took is still taken. The records in tests/released never change."""

import json
from pathlib import Path

import pytest

from .surface import PROPERTY, REQUIRED, arguments, find

RELEASED = {
    f"{file.stem}:{path}": (path, entry)
    for file in sorted((Path(__file__).parents[1] / "released").glob("*.json"))
    for path, entry in json.loads(file.read_text("utf-8")).items()
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call to the old signature could fail, or mean something else, now."""
    faults = []
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in current:
            faults.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = current.pop(name)
        if kind in POSITIONAL and new_place != place:
            faults.append(f"{name} has moved")
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is passed differently")
        if default not in (REQUIRED, new_default):
            faults.append(f"{name} has another default")
    for name, (_, kind, default) in current.items():
        if default == REQUIRED and not kind.startswith("VAR_"):
            faults.append(f"{name} is new and required")
    return faults


@pytest.mark.parametrize(
    "key",
    [pytest.param(key, marks=[pytest.mark.sktime] * ("forecasting" in key)) for key in RELEASED],
)
def test_a_released_name_imports_and_takes_the_same_calls(key):
    path, entry = RELEASED[key]
    thing = find(path)
    if "defined" in entry:  # Pickles name this place.
        assert find(entry["defined"]) is thing
    if "arguments" in entry:
        assert breaks(entry["arguments"], arguments(thing)) == []
    for name, old in entry.get("members", {}).items():
        member = getattr(thing, name)
        if old == PROPERTY:
            assert not callable(member), name
        else:
            assert breaks(old, arguments(member)) == [], name


def test_the_first_release_is_on_record():
    assert "forecast" in RELEASED["0.1.0:skcount.INGARCH"][1]["members"]


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, []),
        (lambda a=0, b=1, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is passed differently"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, e: 0, ["e is new and required"]),
    ],
)
def test_the_check_sees_each_kind_of_break(new, faults):
    assert breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(new)) == faults
