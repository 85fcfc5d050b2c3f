"""Saved component models, persistent zeros and summaries say what they said in their release."""

import json
import pickle
from pathlib import Path

import pytest
from sklearn.base import clone

import skcount

from .components import behaviour, contents, counts

SAVED = Path(__file__).parents[1] / "saved"
FOLDERS = sorted(SAVED.glob("*/components"))
FILES = [
    file
    for folder in FOLDERS
    for file in sorted(folder.iterdir())
    if file.stem not in ("expected", "summaries")
]


def opened(file):
    return skcount.load(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())


def name_of(file):
    return f"{file.parents[1].name}/{file.name}"


@pytest.mark.parametrize("file", FILES, ids=name_of)
def test_a_model_says_what_it_said_in_its_release(file):
    expected = json.loads((file.parent / "expected.json").read_text())["models"][file.stem]
    found = behaviour(opened(file))
    assert found["repr"] == expected["repr"]
    assert found["params"] == expected["params"]
    assert found["numbers"] == pytest.approx(expected["numbers"], rel=1e-9)


@pytest.mark.parametrize("file", FILES, ids=name_of)
def test_its_clone_can_be_fitted(file):
    model = opened(file)
    names = list(clone(model).fit(y=counts()[:200]).params_.index)
    if isinstance(model, skcount.AutoINGARCH):  # A new fit may lead with a trend, or with tracking.
        names = [name for name in names if not name.startswith(("trend_", "tracking"))]
    assert names == list(model.params_.index)


@pytest.mark.parametrize("file", [file for file in FILES if "best" in file.stem], ids=name_of)
def test_a_chosen_model_still_reaches_the_best_one_with_lags(file):
    with pytest.warns(skcount.ModelWarning, match="best one with lags"):
        assert "intercept" in opened(file).set_params(max_iter=50).params_


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
def test_a_summary_has_its_text_and_its_table(folder):
    expected = json.loads((folder / "expected.json").read_text())["summaries"]
    summaries = opened(folder / "summaries.pickle")
    assert {name: contents(summary) for name, summary in summaries.items()} == expected


def test_the_files_are_there():
    assert len(FILES) >= 8
