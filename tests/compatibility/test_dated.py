"""A saved model keeps its calendar, and its own way of counting seasons."""

import json
from pathlib import Path

import pytest

import skcount

from .dated import behaviour

SAVED = Path(__file__).parents[1] / "saved"
FILES = [file for file in sorted(SAVED.glob("*/dated/*")) if file.stem != "expected"]


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parents[1].name}/{file.name}")
def test_it_says_what_it_said_in_its_release_also_when_saved_again(file, tmp_path):
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    skcount.save(skcount.load(file), tmp_path / "again.json")
    for saved in (file, tmp_path / "again.json"):
        facts = behaviour(skcount.load(saved))
        assert facts["labels"] == expected["labels"]
        assert facts["numbers"] == pytest.approx(expected["numbers"], rel=1e-9)


def test_the_formats_count_seasons_differently():
    first, second = (
        json.loads((SAVED / f"format{n}/dated/expected.json").read_text()) for n in (1, 2)
    )
    assert len(first) == 3
    for name in first:
        assert first[name]["numbers"] != pytest.approx(second[name]["numbers"], rel=1e-4)
