"""The manual's code and the examples run. The README's shell commands are run by .ci/run."""

import os
import re
import runpy
import sys

import matplotlib
import pytest
from samples import zinb
from shared_data import ROOT

matplotlib.use("Agg")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.filterwarnings("ignore::skcount.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, os.fspath(page), "exec"), namespace)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readme_shows_what_its_example_prints(capsys):
    page = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, {})
    # Last digits, and so the widths of the rules, can differ between processors.
    expected = [pytest.approx(own, 1e-3) if type(own) is float else own for own in words(shown)]
    assert words(capsys.readouterr().out) == expected
    assert "on a bound" not in shown


def words(output):
    """Decimals as numbers, and all else as text."""
    found = re.sub("-{3,}", "", output).split()
    return [float(own) if re.fullmatch(r"-?\d+\.\d+", own) else own for own in found]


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
