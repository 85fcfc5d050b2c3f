"""A series and a long panel, saved as other programs save them, are read right or refused."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from skcount import INGARCH, DataWarning, Panel, as_counts

SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%y-%m-%d", "%y/%m/%d", "%Y-%j"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%d-%m-%Y", "%d%m%Y"),
    *("%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%d %B %Y", "%a %d %b %Y"),
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"),
]
SPANS = {
    "ten days": pd.date_range("2024-03-02", periods=10),
    "one month": pd.date_range("2024-03-02", periods=25),
    "six-day weeks": pd.date_range(
        "2023-12-11", periods=60, freq=pd.offsets.CDay(weekmask="1111110")
    ),
    "months": pd.date_range("2023-01-01", periods=12, freq="MS"),
}
SAVED_AS = itertools.cycle(itertools.product(["utf-8", "utf-8-sig", "utf-16", "cp1252"], ",;\t"))


def outcome(call):
    """The result, or None if the user is told of a doubt."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        try:
            return call()
        except (ValueError, DataWarning):
            return None


@pytest.mark.parametrize("span", SPANS)
@pytest.mark.parametrize(("spelling", "saved_as"), list(zip(SPELLINGS, SAVED_AS, strict=False)))
def test_no_silent_misread(spelling, saved_as, span, tmp_path):
    days, (encoding, separator) = SPANS[span], saved_as
    index = pd.MultiIndex.from_product([["Müller", "Café"], days], names=["unique_id", "ds"])
    right = pd.Series(np.random.default_rng(0).poisson(9, len(index)), index, name="y")
    options = {"encoding": encoding, "sep": separator}
    right.reset_index().to_csv(tmp_path / "y.csv", index=False, date_format=spelling, **options)
    table = pd.read_csv(tmp_path / "y.csv", **options)
    single = table[table["unique_id"] == "Café"].set_index("ds")["y"]

    estimator = INGARCH(0, 0)
    for labels in (
        outcome(lambda: estimator.fit(y=single).one_step().index),
        outcome(lambda: as_counts(single).index),
        outcome(lambda: Panel(estimator).fit(y=table).one_step().mean()["Café"].index),
        outcome(lambda: as_counts(table)["Café"].index),
    ):
        assert labels is None or list(map(str, labels)) == list(map(str, days))
        assert labels is not None or spelling != "%Y-%m-%d"
    assert as_counts(table, format=spelling).to_dict() == right.to_dict()


@pytest.mark.parametrize("twin", ["Café ", "Cafe\u0301"])
def test_names_that_look_alike_warn(twin):
    table = pd.DataFrame({"unique_id": np.repeat(["Café", twin], 4), "ds": range(8), "y": 2})
    for call in (lambda: as_counts(table), lambda: Panel(INGARCH(0, 0)).fit(y=table)):
        with pytest.warns(DataWarning, match="look alike"):
            call()
