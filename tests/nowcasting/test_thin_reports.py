"""Reports that are held back are told from a fall in cases."""

import warnings

import numpy as np
import pandas as pd
import pytest
import weak_data
from shared_data import table

from skcount import INGARCH, DataWarning, Nowcaster

TODAY = weak_data.DAYS[149]


def held_back(share, rate=200, seed=0):
    """A line list in which a share of the last two days' reports comes tomorrow."""
    rng = np.random.default_rng(seed)
    reports, final = weak_data.line_list(rng, rate)
    is_held = reports["reported"].between(final.index[-2], TODAY)
    is_held &= rng.random(len(reports)) < share
    reports.loc[is_held, "reported"] = TODAY + pd.Timedelta(days=1)
    return reports, final


def test_the_reported_shares_allow_for_what_is_held_back():
    reports, final = held_back(0.85)
    with pytest.warns(DataWarning, match="2023-05-31, has far fewer than usual.*held back"):
        model = weak_data.nowcaster().fit(y=reports, as_of=TODAY)
    usual = 0.3 * 0.7 ** np.arange(3)  # the shares that come after 0, 1 and 2 days
    shares = [usual[0] + 0.15 * usual[1:].sum(), 0.15 * usual[:2].sum(), 0.15 * usual[0]]
    assert np.allclose(model.reported_share_[-3:], shares, atol=0.04)
    assert model.nowcast().mean()[-3:].sum() == pytest.approx(final[-3:].sum(), rel=0.15)


def test_a_backlog_that_comes_in_is_no_rise():
    reports, _ = held_back(0.85)
    later = TODAY + pd.Timedelta(days=1)
    final = reports["ds"].value_counts().sort_index()
    more = pd.DataFrame({"ds": [later] * round(0.3 * final.iloc[-1]), "reported": later})
    nowcast = weak_data.nowcaster().fit(y=pd.concat([reports, more]), as_of=later).nowcast()
    assert nowcast.mean()[-4:-1].sum() == pytest.approx(final[-3:].sum(), rel=0.1)


def test_a_real_fall_is_not_explained_away():
    reports, final = held_back(0.0, rate=1000)
    is_lost = (reports["ds"] >= final.index[-2]) & (np.arange(len(reports)) % 2 == 0)
    nowcast = weak_data.nowcaster().fit(y=reports[~is_lost], as_of=TODAY).nowcast()
    assert nowcast.mean()[-2:].sum() == pytest.approx(final[-2:].sum() / 2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [5, 1000])
def test_intervals_cover_when_most_reports_are_held_back(rate):
    trials = [weak_data.thinned_trial(rate, [0.85, 0.85], seed) for seed in range(200, 212)]
    assert np.mean(trials) >= 0.8


def test_shortfalls_that_were_never_made_up_are_not_corrected():
    """From April 2022, German hospitals reported little at weekends, and not all of it later."""
    reports = table("reports/covid.csv.gz", parse_dates=["ds", "reported"])
    reports = reports[reports["unique_id"] == "00+"]
    with warnings.catch_warnings(action="ignore"):
        model = Nowcaster(INGARCH(1, 0, family="nbinom"), max_delay=40)
        means = model.fit(y=reports, as_of="2022-05-30").nowcast().mean()["00+"][-14:]
    final = reports.groupby("ds")["y"].sum()[means.index]
    assert means.sum() == pytest.approx(final.sum(), rel=0.2)


@pytest.mark.parametrize("days_ahead", [0, 3, 10])
def test_a_newest_count_without_reports_is_named(days_ahead):
    """An extract may leave out today's cases, and one misdated report makes a later today."""
    reports = held_back(0.0)[0].query("reported <= @TODAY")
    date = TODAY + pd.Timedelta(days=days_ahead)
    reports = reports[reports["ds"] < date]
    reports = pd.concat([reports, reports[-1:].assign(reported=date)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        weak_data.nowcaster().fit(y=reports)
    assert any(f"{date:%Y-%m-%d}, has far fewer" in str(one.message) for one in caught)


def test_a_late_batch_is_a_stray_only_if_the_counts_do_not_go_on():
    reports = held_back(0.0)[0].query("reported <= @TODAY")
    is_last = reports["reported"] == TODAY
    mistyped = reports["reported"].mask(is_last, TODAY + pd.DateOffset(years=1))
    with pytest.warns(DataWarning, match="2024-05-31.*read up to 2023-05-30"):
        weak_data.nowcaster().fit(y=reports.assign(reported=mistyped))
    after_silence = reports["reported"].mask(reports["reported"] > weak_data.DAYS[136], TODAY)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = weak_data.nowcaster().fit(y=reports.assign(reported=after_silence))
    assert model.reported_.index[-1] == TODAY
    assert not any("Check the year" in str(one.message) for one in caught)
