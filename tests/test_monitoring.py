"""Alarms, against SciPy, R's surveillance and simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import slow_after
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from samples import covariates, zinb
from scipy import stats
from shared_data import path, table
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CoupledINGARCH,
    ModelWarning,
    Panel,
)
from skcount.monitoring import cusum, monitor

TRUTHS = {
    "static": INGARCH(0, 0, family="nbinom", fixed={"intercept": 300.0, "dispersion": 0.1}),
    "small": INGARCH(fixed={"intercept": 1.5, "obs_1": 0.4, "mean_1": 0.3}),
    "persistent": INGARCH(
        1, 0, family="nbinom", fixed={"intercept": 40.0, "obs_1": 0.8, "dispersion": 0.03}
    ),
}
WIDE = pd.DataFrame({name: zinb(130, seed) for seed, name in enumerate("cab")})


def newport():
    cases = table("surveillance/salmNewport_counts.csv", index_col="date").sum(axis=1)
    return cases.set_axis(pd.RangeIndex(1, len(cases) + 1))


def test_a_static_model_gives_scipys_tests():
    model = INGARCH(0, 0, fixed={"intercept": 4.0}).fit(y=[3, 5])
    y = np.array([4, 0, 11, np.nan, 9, 60])
    result = monitor(model, y, alpha=0.02)
    assert_array_equal(result["threshold"], stats.poisson.ppf(0.98, 4))
    assert_allclose(result["p_value"], stats.poisson.sf(y - 1, 4), rtol=0.1)
    assert_allclose(result["p_value"][:5], stats.poisson.sf(y[:5] - 1, 4))
    assert_allclose(result[["expected", "level"]], [[4.0, 0.02]] * 6)
    assert result["alarm"].tolist() == [False, False, True, False, False, True]


@pytest.mark.parametrize(
    "model",
    slow_after(
        2,
        [
            INGARCH(),
            Panel(AutoINGARCH()),
            INAR(),
            AutoINGARCH(),
            Panel(INGARCH()),
            CoupledINGARCH(),
        ],
    ),
    ids=repr,
)
def test_equals_a_loop_that_hides_each_alarm(model):
    y = (WIDE if isinstance(model, Panel | CoupledINGARCH) else WIDE["c"]).astype(float)
    X, new = covariates(y), y[100:].copy()
    model.fit(X[:100], y[:100])
    new.iloc[5:8] += 40
    result = monitor(model, new, X[100:], alpha=0.05)
    larger = new.copy()
    larger.iloc[5:8] += 400
    others = monitor(model, larger, X[100:].to_numpy(), alpha=0.05)
    assert_array_equal(others["threshold"], result["threshold"])
    assert_frame_equal(
        monitor(model, new[:9], X[100:109], alpha=0.05),
        result[result.index.get_level_values(-1) < y.index[109]],
    )
    assert result["alarm"].equals(result["p_value"] <= result["level"])
    for row in range(100, 130):
        now = result[result.index.get_level_values(-1) == y.index[row]]
        forecast = model.one_step(X[row : row + 1], new[row - 100 : row - 99])
        assert_allclose(now["expected"], forecast.mean(), rtol=0.02)
        assert now["alarm"].all() or row not in (105, 106, 107)
        known = new[row - 100 : row - 99]
        model.update(X[row : row + 1], known.mask(now["alarm"].to_numpy().reshape(known.shape)))


def test_pipelines_bare_arrays_and_known_rows():
    y, X = WIDE["c"].copy(), covariates(WIDE)
    y.iloc[110] = 50
    expected = monitor(INGARCH().fit(X[:100], y[:100]), y[100:], X[100:])
    pipeline = make_pipeline(StandardScaler(), INGARCH()).fit(X[:100], y[:100])
    assert_frame_equal(monitor(pipeline, y[100:], X[100:]), expected, rtol=1e-4)
    bare = INGARCH().fit(X[:100].to_numpy(), y[:100].to_numpy())
    assert_allclose(
        monitor(bare, y[100:].tolist(), X[100:].to_numpy())["expected"], expected["expected"]
    )
    assert monitor(INGARCH().fit(X, y), y, X)["alarm"].iloc[110]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
def test_false_alarms_stay_at_or_below_alpha(name):
    paths = TRUTHS[name].simulate(1100, n_paths=20, random_state=1)
    rates = [
        monitor(TRUTHS[name].fit(y=y[:100]), y[100:], alpha=0.02)["alarm"].mean() for y in paths
    ]
    assert 0.01 < np.mean(rates) <= 0.02 + 2 * stats.sem(rates)


def test_false_discoveries_are_controlled():
    rng = np.random.default_rng(0)
    means = np.full((260, 40), 200.0)
    means[60:, :4] = 245.0
    y = pd.DataFrame(rng.poisson(means))
    panel = Panel(INGARCH(0, 0, fixed={"intercept": 200.0})).fit(y=y[:60])
    result = monitor(panel, y[60:], alpha=0.1, fdr=True)
    raised = result["alarm"].unstack(0)
    adjusted = stats.false_discovery_control(result["p_value"].unstack(0), axis=1)
    assert_array_equal(raised, adjusted <= 0.1)
    false_shares = raised.loc[:, 4:].sum(axis=1) / np.maximum(raised.sum(axis=1), 1)
    assert false_shares.mean() <= 0.1 + 2 * stats.sem(false_shares)
    assert raised.loc[:, :3].mean(axis=None) > 0.5


@pytest.mark.parametrize(
    "model", [INGARCH(family="nbinom", seasonality={52: 1}), AutoINGARCH(period=52)], ids=repr
)
def test_salmonella_newport_is_flagged(model):
    y = newport()
    raised = monitor(model.fit(y=y.loc[:365]), y.loc[366:470])["alarm"]
    assert raised.loc[410:412].all()
    assert not raised.loc[:408].any()


def test_the_cusum_is_that_of_r():
    reference = json.loads(path("reference/hhh4/monitor_salmNewport_nb_cusum.json").read_text())
    y, series = newport(), reference["series"]
    names = ["intercept", "season_52_sin_1", "season_52_cos_1", "dispersion"]
    fixed = dict(
        zip(names, [*reference["in_control"]["b"], reference["in_control"]["d"]], strict=True)
    )
    model = INGARCH(0, 0, family="nbinom", link="log", seasonality={52: 1}, fixed=fixed)
    result = cusum(model.fit(y=y.loc[:365]), y.loc[366:470], limit=4)
    assert_allclose(result["expected"], series["mu0"])
    assert_allclose(result["statistic"], series["statistic"], atol=1e-9)
    assert result.index[result["alarm"]].tolist() == reference["alarm_rows"]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
def test_a_simulated_limit_gives_the_chosen_rate(name):
    model = TRUTHS[name].fit(y=TRUTHS[name].simulate(50, random_state=0)[0])
    paths = model.forecast(100, n_paths=150, random_state=1).paths
    limit = cusum(model, paths[0], ratio=1.5, alpha=0.02)["limit"].iloc[0]
    rates = [cusum(model, y, ratio=1.5, limit=limit, n_paths=500)["alarm"].mean() for y in paths]
    assert np.mean(rates) == pytest.approx(0.02, abs=3 * stats.sem(rates))


@pytest.mark.parametrize("model", [Panel(INGARCH()), CoupledINGARCH()], ids=repr)
def test_the_cusum_finds_a_slow_rise_in_one_series(model):
    means = np.full((260, 3), 10.0)
    means[200:, 1] = np.linspace(10, 18, 60)
    y = pd.DataFrame(np.random.default_rng(0).poisson(means))
    raised = cusum(model.fit(y=y[:200]), y[200:], ratio=1.3, alpha=0.002)["alarm"]
    assert raised[1].sum() >= 3
    assert raised[[0, 2]].sum() <= 1


@pytest.mark.parametrize("watch", [monitor, cusum])
@pytest.mark.parametrize("model", [Panel(INGARCH(1, 0)), CoupledINGARCH()], ids=repr)
def test_covariates_without_labels_stay_with_their_rows(model, watch):
    y = WIDE.stack().swaplevel().rename_axis(["unique_id", "ds"]).rename("y")  # sorted by date
    X, table = covariates(y), y.reset_index()
    model.fit(X[:300], y[:300])
    y.iloc[330] = table.loc[330, "y"] = 90
    expected = watch(model, y[300:-1], X)
    assert expected.loc[y.index[330], "alarm"]
    for rows in (table[300:-1], table[300:-1].reset_index(drop=True)):
        assert_frame_equal(watch(model, rows, X[300:-1].to_numpy()), expected)


def test_a_panels_cusums_are_those_of_its_series():
    panel = Panel(INGARCH()).fit(y=pd.concat({"c": WIDE["c"][:100], "a": WIDE["a"][:90]}))
    result = cusum(panel, WIDE[["a", "c"]][105:], limit={"a": 1.0, "c": 2.0})
    alone = cusum(panel.estimators_["a"], WIDE["a"][105:], limit=1.0)
    assert_allclose(result.loc["a", "statistic"], alone["statistic"])
    assert_allclose(alone["expected"], panel.estimators_["a"].forecast(40).mean()[15:])
    assert result["limit"].groupby(level=0).first().to_dict() == {"a": 1.0, "c": 2.0}


def test_faults_name_their_cause():
    y = WIDE["c"]
    model = INGARCH().fit(y=y[:100])
    with pytest.raises(ValueError, match="only the rows from 2020-04-10 on"):
        cusum(model, y[95:])
    with pytest.raises(ValueError, match="alpha is 5"):
        monitor(model, y[100:], alpha=5)
    with pytest.raises(ValueError, match=r"ratio is 0\.5"):
        cusum(model, y[100:], ratio=0.5)
    with pytest.warns(ModelWarning, match="Raise n_paths"):
        cusum(model, y[100:], alpha=1e-6)


def test_a_lasting_rise_becomes_the_new_level():
    y = np.random.default_rng(0).poisson(np.where(np.arange(400) < 218, 100, 170))
    model = ComponentINGARCH().fit(y=y[:208])
    for longest in (5, 12):
        with pytest.warns(ModelWarning, match=f"new level, first at {218 + longest}"):
            table = monitor(model, y[208:], max_outbreak=longest)
        assert table.loc[218 : 218 + longest, "alarm"].all()
        assert table.loc[240:, "alarm"].mean() < 0.04


def test_blocks_of_rows_change_no_result(monkeypatch):
    model, new = Panel(INGARCH(1, 0)).fit(y=WIDE[:70]), WIDE[70:].copy()
    new.iloc[5:9] += 40
    expected = monitor(model, new, alpha=0.05)
    monkeypatch.setattr("skcount.monitoring._BLOCK_TIMES", 7)
    assert_frame_equal(monitor(model, new, alpha=0.05), expected, rtol=0.02)


def test_a_trend_that_goes_on_raises_few_alarms():
    rng, means = np.random.default_rng(0), 30 * np.exp(np.arange(312) / 200)
    y = pd.DataFrame(rng.poisson(means[:, None] * rng.gamma(50, 1 / 50, (312, 8))))
    y.iloc[280:, 0] *= 3
    with pytest.warns(ModelWarning, match="kept rising"):
        alarms = cusum(Panel(AutoINGARCH(), share=False).fit(y=y[:208]), y[208:])["alarm"]
    assert alarms.drop(0).mean() < 0.02
    assert alarms[0].loc[280:285].any()
