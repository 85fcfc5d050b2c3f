"""Saved models for retail, surveillance, any labels and any step say what they said when saved."""

import json
import pickle
from pathlib import Path

import pytest

import skcount

from . import (
    calendar_effects,
    explanations,
    labels,
    long_panels,
    outbreaks,
    retail,
    surveillance,
    time_scales,
)

SAVED = Path(__file__).parents[1] / "saved"
WRITERS = {
    "retail": retail,
    "surveillance": surveillance,
    "labels": labels,
    "time_scales": time_scales,
    "calendar_effects": calendar_effects,
    "explanations": explanations,
    "outbreaks": outbreaks,
    "long_panels": long_panels,
}
FILES = [
    file
    for name in WRITERS
    for file in sorted(SAVED.glob(f"*/{name}/*"))
    if file.stem != "expected"
]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.relative_to(SAVED).as_posix())
def test_it_says_what_it_said_in_its_release(file):
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    thing = skcount.load(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())
    assert WRITERS[file.parent.name].behaviour(file.stem, thing) == pytest.approx(
        expected, rel=1e-7
    )


def test_the_files_are_there():
    assert len(FILES) >= 54
