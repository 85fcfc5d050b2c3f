"""Each mechanism of the automatic model, on a story that needs it, and again without it."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from skcount import AutoINGARCH, ComponentINGARCH, Panel, diagnostics
from skcount._smoothing import empirical_bayes, estimation, priors, process, shared_by_panel
from skcount._smoothing.change_points import CANDIDATES
from skcount.panel import factor_copula


def dated(counts, freq):
    index = pd.date_range("2016-01-04", periods=len(counts), freq=freq)
    return (pd.Series if np.ndim(counts) == 1 else pd.DataFrame)(counts, index)


def poisson(means, freq, seed=0):
    return dated(np.random.default_rng(seed).poisson(means), freq)


def panel(y, **options):
    return Panel(ComponentINGARCH(**options)).fit(y=y)


@pytest.fixture
def as_in_0_2_0(monkeypatch):
    """Switches to the rules that saved models keep."""

    def switch():
        frame_of = shared_by_panel.frame_of
        monkeypatch.setattr(
            shared_by_panel, "frame_of", lambda *given: frame_of(*given)._replace(legacy=True)
        )

    return switch


@pytest.mark.parametrize(
    ("means", "later"),
    [
        (np.repeat([30, 0, 30], [40, 90, 14]), np.full(12, 30)),
        (np.repeat([90, 9], [70, 60]), np.full(40, 9)),
        (np.linspace(160, 70, 61), np.linspace(68.5, 52, 12)),
    ],
    ids=["relaunch", "lower level", "decline"],
)
def test_change_points(means, later):
    def miss(changes):
        model, h = ComponentINGARCH(changes=changes, seasonality=None), later.size
        series = [poisson(means, "W", seed) for seed in range(8)]
        lasts = [model.fit(y=y).forecast(h).ppf(0.5).iloc[-1] for y in series]
        return np.abs(np.log(np.divide(lasts, later[-1]))).mean()

    assert miss(True) < 0.13 < miss(False)


def test_bulk_orders_recur():
    rng = np.random.default_rng(0)
    y = dated(rng.poisson(3, (200, 12)) + 800 * (rng.random((200, 12)) < 0.05), "W")
    with_outliers, without = (panel(y, changes=flag).forecast(20).total() for flag in (True, False))
    truth = 20 * 3 + 800 * binom.ppf(0.9, 20, 0.05)
    assert with_outliers.ppf(0.9).median() == pytest.approx(truth, rel=0.2)
    assert without.ppf(0.9).median() < 0.6 * truth


def test_the_smoothers_are_charged_for_hindsight(monkeypatch):
    """They can be fitted to follow a decline row by row, and would still forecast too much."""
    means = np.linspace(60, 10, 72)
    series = [poisson(means[:60], "MS", seed) for seed in range(12)]

    def overshoot():
        lasts = [ComponentINGARCH().fit(y=y).forecast(12).mean().iloc[-1] for y in series]
        return np.mean(lasts) - means[-1]

    charged = overshoot()
    monkeypatch.setattr(estimation, "with_hindsight", lambda processes, *rest: processes)
    assert 0 < charged < 0.8 * overshoot()


def test_a_panel_learns_that_its_levels_do_not_last(monkeypatch):
    """Promotions triple the sales for six days at a time, and one is on now."""
    rng = np.random.default_rng(0)
    promoted = np.repeat(rng.random((50, 40)) < 0.15, 6, axis=0)
    promoted[-6:] = True
    y = poisson(np.where(promoted, 90, 30), "D")

    def later():
        return panel(y, seasonality=None).forecast(12).mean().unstack(0).iloc[-1].mean()

    learnt = later()
    default = CANDIDATES.index(priors.Changes())
    monkeypatch.setattr(empirical_bayes, "likeliest", lambda evidence: default)
    assert abs(learnt - 39) < abs(later() - 39) - 3


def test_growth_in_many_series_is_believed_sooner(monkeypatch):
    y = poisson(2 * 1.15 ** np.maximum(np.arange(150) - 137, 0)[:, None] * np.ones(12), "W")

    def growth():
        return panel(y).forecast(3).mean().unstack(0).iloc[-1].sum() / y.iloc[-1].sum()

    together = growth()
    monkeypatch.setattr(empirical_bayes, "growth_factor", lambda chances: 1.0)
    assert together > max(1.05, growth() + 0.1)


@pytest.mark.slow
def test_sparse_series_fade_with_their_panel():
    means = 1.5 * 0.98 ** np.arange(52)
    y = poisson(means[:40, None] * np.ones(200), "MS")

    def bias(**options):
        return panel(y, **options).forecast(12).total().mean().mean() / means[40:].sum()

    assert 0.85 < bias() < 1.15
    assert bias(fixed={"fade": 0.0}) > 1.3


@pytest.mark.slow
def test_steady_series_leave_a_fading_panel(monkeypatch):
    fading = 1.5 * 0.97 ** np.arange(40)[:, None] * np.ones(160)
    y = poisson(np.hstack([fading, np.full((40, 40), 4.0)]), "MS")

    def steady_total():
        return panel(y).forecast(12).total().mean().iloc[160:].mean()

    free = steady_total()
    monkeypatch.setattr(priors, "_FADE_VARIATION", 0.0)
    assert free > max(0.9 * 48, steady_total() + 2)


def test_priors_have_heavy_tails(monkeypatch):
    """A promotion does nothing for 59 items, and doubles the sales of one."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"promotion": rng.random(60) < 0.3})
    means = np.full((60, 60), 8.0)
    means[X["promotion"], 0] = 16
    y = pd.DataFrame(rng.poisson(means))

    def effect():
        return Panel(ComponentINGARCH()).fit(X, y).params_["x_promotion"].iloc[0]

    heavy = effect()
    monkeypatch.setattr(
        priors.Prior, "degrees_by_parameter", property(lambda p: np.full(p.mean.size, np.inf))
    )
    assert heavy == pytest.approx(np.log(2), abs=0.2)
    assert effect() < heavy - 0.1


@pytest.mark.parametrize("estimator", [ComponentINGARCH, AutoINGARCH])
def test_a_row_of_little_exposure_counts_for_little(estimator, as_in_0_2_0):
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(0, 0.2, 150))
    y = np.append(rng.poisson(60 * np.exp(walk - walk[-1])), 0)
    X = pd.DataFrame({"share": np.r_[np.ones(150), 0.02, 1]})

    def change():
        model = estimator(exposure="share").fit(X[:150], y[:150])
        before = model.forecast(1, X[151:].set_axis([150])).mean().iloc[0]
        return model.update(X[150:151], y[150:]).forecast(1, X[151:]).mean().iloc[0] / before

    assert change() == pytest.approx(1, abs=0.1)
    as_in_0_2_0()
    assert change() < 0.8


@pytest.mark.parametrize("changes", [True, False])
def test_growth_lapses_over_a_long_run_of_blanks(changes, monkeypatch):
    y = poisson(30 * 1.03 ** np.arange(100), "D").astype(float)
    blank = y.reindex(pd.date_range(y.index[0], periods=330))

    def forecast(y):
        return ComponentINGARCH(changes=changes, seasonality=None).fit(y=y).forecast(1)

    assert forecast(blank).mean().iloc[0] < 1.6 * y.max()
    assert forecast(blank).var().iloc[0] > 4 * forecast(y).var().iloc[0]
    monkeypatch.setattr(process, "TREND_REACH", np.inf)
    assert forecast(blank).mean().iloc[0] > 3 * y.max()


def test_a_closure_is_no_season(as_in_0_2_0):
    months = np.arange(87)
    means = 300 * np.exp(0.3 * np.sin(months * np.pi / 6))
    y = poisson(np.where((months >= 60) & (months < 63), 3, means), "MS")

    def ratio():
        return ComponentINGARCH().fit(y=y[:84]).forecast(3).mean().sum() / means[84:].sum()

    assert ratio() == pytest.approx(1, abs=0.05)
    as_in_0_2_0()
    assert ratio() < 0.92


def test_a_long_closure_makes_no_season(as_in_0_2_0):
    y = poisson(np.repeat([30, 0, 30], [62, 84, 10]), "W")

    def amplitude():
        return np.ptp(ComponentINGARCH().fit(y=y)._fit.members[0].fits.seasonal_indices.level)

    assert amplitude() < 0.1
    as_in_0_2_0()
    assert amplitude() > 0.2


@pytest.mark.parametrize("days", [35, 38])
def test_a_new_weekly_pattern_replaces_the_old(days, as_in_0_2_0):
    rows = np.arange(300)
    y = poisson(np.where(rows % 7 == np.where(rows < 300 - days, 5, 1), 150, 50), "D")
    truth = np.where(np.arange(300, 307) % 7 == 1, 150, 50)

    def worst():
        return np.abs(np.log(ComponentINGARCH().fit(y=y).forecast(7).mean() / truth)).max()

    assert worst() < 0.2
    as_in_0_2_0()
    assert worst() > 0.5


def test_the_last_day_of_every_month_is_one_season():
    days = pd.date_range("2021-01-01", "2024-05-02")
    truth = pd.Series(np.where(days.is_month_end, 90, 15), days)
    y = pd.Series(np.random.default_rng(0).poisson(truth), days)
    means = ComponentINGARCH().fit(y=y[:"2024-02-25"]).forecast(67).mean()
    np.testing.assert_allclose(means, truth[means.index], rtol=0.3)


def test_a_peak_on_saturday_nights_stays_there(as_in_0_2_0):
    hours = pd.date_range("2024-01-01", periods=168 * 9, freq="h")
    truth = pd.Series(np.where((hours.day_of_week == 5) & (hours.hour >= 21), 60, 4), hours)

    def leak():
        ratios = []
        for seed in range(4):
            y = pd.Series(np.random.default_rng(seed).poisson(truth), hours)
            ratios.append(ComponentINGARCH().fit(y=y[:-168]).forecast(168).mean() / truth[-168:])
        return np.mean([ratio.max() for ratio in ratios])

    assert leak() < 1.4
    as_in_0_2_0()
    assert leak() > 1.6


def test_diagnostics_use_seasonal_indices_that_have_not_seen_the_row():
    held_out, flattered, middles = [], [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = dated(rng.poisson(np.tile(rng.uniform(40, 160, 12), 3) * rng.gamma(25, 0.04, 36)), "MS")
        model = ComponentINGARCH().fit(y=y)
        seen = model.one_step()
        held_out += [*diagnostics.residuals(model, "pearson")]
        flattered += [*((y - seen.mean()) / seen.var() ** 0.5)]
        middles.append(np.ravel(diagnostics.pit_histogram(model, bins=5))[2])
    assert np.var(flattered) < 0.65 < 0.8 < np.var(held_out) < 1.3
    assert np.mean(middles) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_slow_shared_shocks_persist_in_totals(monkeypatch):
    def coverage():
        inside = []
        for seed in range(25):
            rng = np.random.default_rng(seed)
            noise = rng.normal(0, 0.09, (160, 500))
            noise[:148] = noise[:148, :1]  # 500 futures follow the same past.
            means = 2 * np.exp(lfilter([1], [1, -0.9], noise, axis=0))
            y = pd.DataFrame(rng.poisson(means[40:148, :25]))
            total = panel(y).forecast(12, n_paths=300).aggregate().total()
            low, high = total.interval(0.9).iloc[0]
            futures = rng.poisson(25 * means[148:].sum(axis=0))
            inside.append(np.mean((low <= futures) & (futures <= high)))
        return np.mean(inside)

    assert 0.8 < coverage() < 0.95
    monkeypatch.setattr(factor_copula, "_autocorrelation", lambda z, w, n: np.eye(256)[0])
    assert coverage() < 0.7


def test_short_under_dispersed_series_get_narrow_intervals():
    y = dated(np.random.default_rng(1).binomial(30, 0.9, (30, 8)), "MS")
    assert Panel(AutoINGARCH()).fit(y=y).forecast(1).interval(0.9)["upper"].mean() < 32
    assert panel(y).forecast(1).interval(0.9)["upper"].mean() > 34
