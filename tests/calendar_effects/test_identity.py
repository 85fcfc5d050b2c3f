"""A holiday is the same, however the holidays package prints it."""

import copy
import pickle
import re
import warnings
from datetime import date

import holidays
import numpy as np
import pandas as pd
import pytest

import skcount
from skcount import ComponentINGARCH
from skcount._data.events import DAYS_OFF, WEEKEND_WORKDAYS, calendar_of
from skcount._data.holiday_argument import is_by_series, read_holidays

YEARS = range(2019, 2056)


def day(text):
    return int(np.datetime64(text, "D").astype(int))


def calendar(given):
    return calendar_of(read_holidays(given), YEARS)


def on(given, text):
    events = calendar(given).events
    return [
        (event.kind, event.name, event.is_in_lieu) for event in events if event.day == day(text)
    ]


@pytest.mark.parametrize(
    ("code", "later", "earlier", "is_in_lieu"),
    [
        ("PK", "2027-03-10", "2022-05-03", False),  # estimated
        ("US", "2026-07-03", "2023-07-04", True),
        ("KR", "2024-05-06", "2023-05-05", True),  # an "alternative holiday"
        ("AU-VIC", "2024-06-10", "2021-06-14", False),  # The queen's birthday is the king's.
    ],
)
def test_a_later_spelling_has_the_earlier_name(code, later, earlier, is_in_lieu):
    assert on(code, later) == [(DAYS_OFF, on(code, earlier)[0][1], is_in_lieu)]


@pytest.mark.slow
def test_no_country_keeps_a_remark_in_a_name_or_warns():
    for code in holidays.list_supported_countries(include_aliases=False):
        with warnings.catch_warnings(action="error"):
            names = {event.name for event in calendar(code).events}
        remarks = r"\((estimated|observed|in lieu|substitute)|; "
        assert not [name for name in names if re.search(remarks, name)], code


def test_the_language_does_not_matter(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    pickled = pickle.dumps(holidays.Germany(years=range(2020, 2024)))
    monkeypatch.setenv("LANGUAGE", "uk")
    english = calendar("DE").events
    assert calendar(pickle.loads(pickled)).events == english
    assert calendar(holidays.Germany(years=2021, language="th")).events == english
    assert on(holidays.Germany() + holidays.Austria(), "2030-12-25")[0][1] == "Christmas Day"


@pytest.mark.parametrize("key", ["2024-12-31", "31 Dec 2024", "20241231", "2024-12", date.min])
def test_a_date_is_no_series_even_if_its_name_looks_like_a_code(key):
    assert not is_by_series({key: "NYE"})


@pytest.mark.parametrize("key", ["shop 1", "May", "2024", "100234", "sku-100234", 7, ("a", 1)])
def test_a_series_is_no_date_even_if_its_name_looks_like_one(key):
    assert is_by_series({key: "US"})


@pytest.mark.parametrize(
    "given",
    [
        {"25 Dec 20": "XMAS"},
        {"122520": "XMAS"},
        {"2020-12-25": ["Xmas", "Sale"]},
        {"tbd": None, "2020-12-25": "Xmas"},
        {None: "Sale", date(2020, 12, 25): "Xmas", "total": None},
    ],
)
def test_untidy_lists_are_read_by_date(given):
    assert len(on(given, "2020-12-25")) == 1


def test_a_blank_entry_does_not_decide_the_form():
    assert is_by_series({"store_10002": None, "store_10001": "US"})


def test_the_callers_edits_count():
    edited = holidays.Germany(years=[2023, 2024], language="de")
    edited.pop(date(2023, 10, 3))
    edited[date(2024, 7, 1)] = "Inventur"
    assert on(edited, "2023-10-03") == []
    assert on(edited, "2024-10-03") == on(edited, "2025-10-03") != []
    assert on(edited, "2024-07-01") == [(DAYS_OFF, "Inventur", False)]


def test_half_days_and_worked_weekends_are_no_days_off():
    iceland = holidays.Iceland(categories=("public", "half_day"))
    assert [on(iceland, f"2024-12-{n}")[0][0] for n in (24, 25)] == ["half_day", DAYS_OFF]
    assert on("CN", "2024-02-04")[0][0] == WEEKEND_WORKDAYS


def test_the_weekend_is_the_countrys_at_the_time():
    fridays = np.array([day("2021-06-04"), day("2023-06-02")])
    assert calendar("AE").is_weekend(fridays).tolist() == [True, False]
    assert calendar("SA").is_weekend(fridays).all()
    assert not calendar("US").is_weekend(fridays).any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: holidays.Iceland(years=2024, categories=("public", "half_day")),
        lambda: holidays.China(years=2024) + holidays.India(years=2024),
        lambda: holidays.SaudiArabia(years=2024, expand=False),
    ],
)
def test_saving_keeps_all_that_a_calendar_knows_and_leaves_it_as_it_is(make, tmp_path):
    given = make()
    before = copy.deepcopy(given)
    y = pd.Series(np.random.default_rng(0).poisson(9, 90), pd.date_range("2024", periods=90))
    with warnings.catch_warnings(action="error"):
        skcount.save(ComponentINGARCH(holidays=given).fit(y=y), tmp_path / "model.json")
    assert given == before
    loaded, whole = calendar(skcount.load(tmp_path / "model.json").holidays), calendar(given)
    assert (loaded.events, loaded.coverage) == (whole.events, whole.coverage)
    assert loaded.weekends[-1][1] == whole.weekends[-1][1]
