"""Saved models with attributes, holidays and censored counts say what they said when saved."""

import json
import pickle
from pathlib import Path

import pytest

import skcount

from .retail import behaviour

SAVED = Path(__file__).parents[1] / "saved"
FILES = [file for file in sorted(SAVED.glob("*/retail/*")) if file.stem != "expected"]


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parents[1].name}/{file.name}")
def test_it_says_what_it_said_in_its_release(file):
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    thing = skcount.load(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())
    assert behaviour(file.stem, thing) == pytest.approx(expected, rel=1e-7)


def test_the_files_are_there():
    assert len(FILES) >= 7
