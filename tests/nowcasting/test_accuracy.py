"""Nowcasts against a plain chain ladder, simulation and real reports."""

import numpy as np
import pandas as pd
import pytest
from delays import MAX_DELAY, as_snapshots, counts_by, late_reports
from numpy.testing import assert_allclose
from shared_data import table

from skcount import INGARCH, AutoINGARCH, DataWarning, Nowcaster, Panel, metrics

MODEL = INGARCH(family="nbinom")
DAYS = pd.date_range("2023-01-02", periods=400)


def fitted(reports, as_of=None, model=MODEL, **options):
    return Nowcaster(model, **{"max_delay": MAX_DELAY} | options).fit(y=reports, as_of=as_of)


def test_steady_delays_give_their_shares():
    rows = [(t, t + d, (100 + 7 * t) * k) for t in range(60) for d, k in enumerate([2, 5, 2, 1])]
    model = fitted(pd.DataFrame(rows, columns=["ds", "reported", "y"]), 59, max_delay=3)
    assert_allclose(model.reported_share_, [0.9, 0.7, 0.2])
    assert_allclose(model.nowcast().mean(), 10 * (100 + 7 * np.arange(57, 60)), rtol=0.01)


def test_the_weekday_of_a_report_is_learnt():
    reports = late_reports(size=1000, noise=0)
    for date in DAYS[180:187:3]:
        shares = (counts_by(reports, date) / counts_by(reports)).dropna()[-MAX_DELAY:]
        assert_allclose(fitted(reports, date).reported_share_, shares, atol=0.04)


def test_delays_that_drift_are_followed():
    reports = late_reports(size=1000, pace=np.interp(np.arange(208), [130, 180], [0.6, 0.2]))
    nowcast = fitted(reports, DAYS[193]).nowcast().mean()
    assert nowcast.sum() == pytest.approx(
        counts_by(reports).unstack()[nowcast.index].sum(), rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1.5, 200])
def test_intervals_cover_counts_and_their_sums(size):
    inside, sums, scores = [], [], []
    for seed in range(30):
        reports = late_reports(seed, size)
        model = fitted(reports, DAYS[170 + seed % 7])
        nowcast, truth = model.nowcast(n_paths=500), counts_by(reports).unstack()
        actual, total = truth[nowcast.index], nowcast.aggregate().total()
        inside += actual.between(*nowcast.interval(0.95).to_numpy().T).tolist()
        sums.append(total.ppf(0.025).item() <= actual.sum() <= total.ppf(0.975).item())
        reported = model.reported_.unstack()[nowcast.index]
        assert (nowcast.paths >= reported.to_numpy()).all()
        scores.append(
            [metrics.weighted_interval_score(actual, nowcast), (actual - reported).mean()]
        )
    assert 0.9 <= np.mean(inside) <= 0.99
    assert np.mean(sums) >= 0.85
    ours, as_reported = np.mean(scores, axis=0)
    assert ours < 0.5 * as_reported


def test_downward_corrections_are_expected():
    final = np.random.default_rng(0).poisson(300, 150)
    false = np.random.default_rng(1).poisson(60, 150)
    rows = [(t, t, final[t] + false[t]) for t in range(150)]
    rows += [(t, t + 2, -false[t]) for t in range(150)]
    model = fitted(pd.DataFrame(rows, columns=["ds", "reported", "y"]), 149, max_delay=2)
    assert_allclose(model.reported_share_, 1.2, atol=0.03)
    lower, upper = model.nowcast().interval(0.99).to_numpy().T
    assert ((lower <= final[-2:]) & (final[-2:] <= upper) & (upper < model.reported_[-2:])).all()


@pytest.mark.slow
@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("silent", [["a", "b"], ["b"]])
def test_days_without_a_publication_are_no_fall(silent, cumulative):
    reports = late_reports(size=500, noise=0.05)
    truth = counts_by(reports).unstack()
    is_held = reports["reported"].between(DAYS[183], DAYS[186]) & reports["unique_id"].isin(silent)
    reports.loc[is_held, "reported"] = DAYS[187]
    reports = reports.groupby(["unique_id", "ds", "reported"], as_index=False).sum()
    reports = as_snapshots(reports) if cumulative else reports
    with pytest.warns(DataWarning, match="not published"):
        during = fitted(reports, DAYS[186], cumulative=cumulative).nowcast().mean()
    assert_allclose(during, truth[during.index], rtol=0.4)
    after = fitted(reports, DAYS[190], cumulative=cumulative).nowcast().mean()
    assert after.sum() == pytest.approx(truth[after.index].sum(), rel=0.05)


def test_old_rows_without_a_report_date_teach_no_delays():
    reports = late_reports()
    blank = reports.assign(reported=reports["reported"].mask(reports["ds"] < DAYS[120]))
    model = fitted(blank, DAYS[190])
    assert_allclose(model.reported_, counts_by(reports, DAYS[190]))
    assert_allclose(model.reported_share_, fitted(reports, DAYS[190]).reported_share_, atol=0.04)


def test_a_forecast_goes_on_from_the_nowcast_and_carries_its_variance():
    reports = late_reports(size=300, noise=0.4, n_series=1).drop(columns="unique_id")
    walk = INGARCH(1, 0, fixed={"intercept": 1.0, "obs_1": 0.9})
    model = fitted(reports, DAYS[188], walk)
    last, forecast = model.nowcast().take([-1]), model.forecast(1)
    assert forecast.index[0] == DAYS[189]
    mean = 1 + 0.9 * last.mean().item()
    assert forecast.mean().item() == pytest.approx(mean, rel=0.01)
    assert forecast.var().item() == pytest.approx(mean + 0.81 * last.var().item(), rel=0.15)
    assert forecast.var().item() > 2 * mean


def test_german_admissions_lie_in_their_intervals():
    reports = table("reports/covid.csv.gz", parse_dates=["ds", "reported"])
    model = fitted(reports, "2022-02-01", Panel(AutoINGARCH()), max_delay=40)
    nowcast = model.nowcast()
    actual = counts_by(reports).unstack()[nowcast.index]
    assert actual.between(*nowcast.interval(0.95).to_numpy().T).mean() > 0.85
    missing = (actual - model.reported_.unstack()[nowcast.index]).mean()
    assert metrics.weighted_interval_score(actual, nowcast) < 0.25 * missing


def weekly(means, seed=0):
    """Half of each count is reported at once. The table ends with the last row."""
    rng, n = np.random.default_rng(seed), len(means)
    parts = rng.multinomial(final := rng.poisson(means), [0.5, 0.3, 0.2])
    rows = [(t, t + d, parts[t, d]) for t in range(n) for d in range(3) if t + d < n]
    return pd.DataFrame(rows, columns=["ds", "reported", "y"]), final


@pytest.mark.parametrize("model", [MODEL, AutoINGARCH()], ids=repr)
@pytest.mark.parametrize("onset", [[150], [100, 200, 400], [65, 85, 110, 143, 186]])
def test_the_reports_of_an_outbreak_overrule_the_model(onset, model):
    reports, final = weekly([50] * 77 + onset)
    nowcast = fitted(reports, model=model, max_delay=2).nowcast()
    assert nowcast.mean().iloc[-1] == pytest.approx(final[-1], rel=0.2)


def test_a_series_that_joins_late_had_no_zeros():
    early, late = weekly([50] * 80)[0], weekly([200] * 80, 1)[0].query("ds > 65")
    model = fitted(
        pd.concat([early.assign(unique_id="a"), late.assign(unique_id="b")]), max_delay=2
    )
    assert model.reported_["b"].first_valid_index() == 66
    assert_allclose(model.forecast(4).ppf(0.5)["b"], 200, rtol=0.1)


def test_scattered_blank_dates_leave_the_delays_to_be_learnt():
    reports, final = weekly([200] * 80)
    cases = reports.loc[reports.index.repeat(reports["y"])].drop(columns="y").reset_index(drop=True)
    cases["reported"] = cases["reported"].mask(
        (cases.index % 4 == 0) & (cases["ds"] == cases["reported"])
    )
    assert_allclose(fitted(cases, max_delay=2).nowcast().mean(), final[-2:], rtol=0.12)
