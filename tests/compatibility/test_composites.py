"""What a release saved of panels, pipelines, searches, forecasters and forecasts opens whole."""

import json
import pickle
from pathlib import Path

import pytest

import skcount

from .composites import BEHAVIOUR, flattened

SAVED = Path(__file__).parents[1] / "saved"
FILES = [file for file in sorted(SAVED.glob("*/composite/*")) if file.stem != "expected"]


@pytest.mark.parametrize("again", [False, True], ids=["as saved", "pickled again"])
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parents[1].name}/{file.name}")
def test_it_says_what_it_said_in_its_release(file, again):
    thing = skcount.load(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())
    if again:
        thing = pickle.loads(pickle.dumps(thing))
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    facts = flattened(BEHAVIOUR[file.stem](thing))
    assert facts.keys() == expected.keys()
    for name, values in expected.items():
        wanted = values if isinstance(values[0], str) else pytest.approx(values, rel=1e-9)
        assert facts[name] == wanted, name


@pytest.mark.parametrize("folder", [f"format{n}" for n in (1, 2, 3, 4, 5, 6, 8)])
def test_there_is_a_file_of_each_kind(folder):
    assert {file.stem for file in FILES if file.parents[1].name == folder} == set(BEHAVIOUR)
