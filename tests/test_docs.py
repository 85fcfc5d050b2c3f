"""The manual's code and the examples run. The README's shell commands are run by .ci/run."""

import os
import re
import runpy
import sys

import pytest
from samples import zinb
from shared_data import ROOT

OUTPUTS = runpy.run_path(os.fspath(ROOT / "docs/outputs.py"))
PAGES = [page for page in OUTPUTS["PAGES"] if "```python" in page.read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_print(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    shown = OUTPUTS["EXAMPLE"].findall(text)
    printed = OUTPUTS["EXAMPLE"].findall(OUTPUTS["with_outputs"](text))
    for (code, expected), (_, found) in zip(shown, printed, strict=True):
        assert words(found, float) == words(expected, about), code
    assert {picture.name for picture in tmp_path.glob("*.png")} <= set(os.listdir(ROOT / "docs"))


def about(number):
    """The last digit can differ between processors."""
    return pytest.approx(float(number), rel=1e-3, abs=1.001 * 0.1 ** len(number.partition(".")[2]))


def words(output, as_number):
    """Numbers as such, and all else as text. A table's rules vary in width with its digits."""
    found = re.findall(r"\d{4}-\d\d(?:-\d\d)?|-?\d+(?:\.\d+)?|\S", re.sub("-{3,}", "", output))
    return [as_number(word) if re.fullmatch(r"-?[\d.]*\d", word) else word for word in found]


def test_a_stale_output_would_be_seen():
    assert words("mean 2.51 on 2025-01-01", float) == words("mean 2.50 on 2025-01-01", about)
    assert words("mean 2.52", float) != words("mean 2.50", about)
    assert words("2025-01-02", float) != words("2025-01-01", about)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("select_model", "", "2022-09"),
        ("sktime_benchmark", "", "AutoINGARCH"),
        ("time_varying_zeros", "--runs 1 --n-jobs 1", "logistic C3"),
        ("periodic_zeros", "--runs 1 --n-jobs 1", "falls in 0"),
        ("nb_scoring", "--runs 2", "share of wins"),
        ("time_varying_zeros", "--data counts.csv", "covariate"),
        ("periodic_zeros", "--data counts.csv --runs 20", "Is it periodic?"),
        ("nb_scoring", "--data counts.csv", "PIT heights"),
    ],
)
def test_examples_run(script, arguments, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    zinb(370).rename("count").to_csv("counts.csv")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(os.fspath(ROOT / f"examples/{script}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
