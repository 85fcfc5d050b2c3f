"""Effects and Newey-West errors, against statsmodels and against simulations written apart."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from effects import Truth
from grids import covering, slow_unless
from numpy.testing import assert_allclose
from shared_data import table

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    ModelWarning,
    Panel,
    PeriodicINGARCH,
)
from skcount.zeros import ConstantZeros, LogisticZeros, PersistentZeros

NOW, LATER = ["effect", "lower", "upper"], ["long_run", "long_run_lower", "long_run_upper"]
LAW = pd.DataFrame({"law": np.repeat([0.0, 1.0], [120, 60])})
REAL = {
    "seatbelts.csv": ("VanKilled", ["law", "PetrolPrice"], 4),
    "asthma.csv": ("Count", ["Sunday", "Monday", "CosAnnual", "SinAnnual", "NO2max"], 7),
}


def counts(seed=0, **truth):
    truth = Truth(**{"intercept": 6.0, "obs": 0.4} | truth)
    return truth.run(truth.law * LAW["law"], np.random.default_rng(seed))[0][:, 0]


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("name", REAL)
def test_without_lags_effects_and_their_errors_are_those_of_statsmodels(name, link):
    data, (column, columns, n_lags) = table(name), REAL[name]
    X, y = data[columns], data[column]
    model = INGARCH(0, 0, link=link).fit(X, y)
    glm = sm.GLM(y, sm.add_constant(X), family=sm.families.Poisson())
    theirs = {
        "observed": glm.fit(),
        "sandwich": glm.fit(cov_type="HC0"),
        "hac": glm.fit(cov_type="HAC", cov_kwds={"maxlags": n_lags}),
    }
    for kind, fit in theirs.items():
        found = model.effects(0.9, kind)
        expected = np.exp(np.column_stack([fit.params, fit.conf_int(0.1)])[1:])
        assert list(found) == ["measure", *NOW, *LATER]
        assert list(found.index) == [f"x_{name}" for name in columns]
        assert set(found["measure"]) == {"rate ratio"}
        assert_allclose(found[NOW], expected, rtol=1e-4)
        assert_allclose(found[LATER], expected, rtol=1e-4)
        assert_allclose(model.summary(kind=kind).table["std_error"][1:], fit.bse[1:], rtol=1e-4)


def test_negative_binomial_effects_and_odds_ratios_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"price": rng.normal(size=600), "storm": rng.integers(2, size=600)})
    y = rng.poisson(rng.gamma(4, 2 * np.exp(-0.3 * X["price"])))
    y = y * (rng.random(600) > 0.1 + 0.3 * X["storm"])
    zeros = LogisticZeros("storm")
    found = INGARCH(0, 0, family="nbinom", zero_inflation=zeros).fit(X, y).effects()
    design = {"exog": sm.add_constant(X[["price"]]), "exog_infl": sm.add_constant(X[["storm"]])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sm.ZeroInflatedNegativeBinomialP(y, **design).fit(
            [-2, 1, 2, 0, 0.3], maxiter=500, gtol=1e-8, disp=0
        )
    expected = np.exp(pd.concat([fit.params, fit.conf_int()], axis=1))
    assert found["measure"].to_dict() == {"x_price": "rate ratio", "zero_x_storm": "odds ratio"}
    assert_allclose(found[NOW], expected.loc[["price", "inflate_storm"]], rtol=2e-3)


def test_newey_west_errors_keep_rows_apart_that_a_gap_parts():
    y = counts().astype(float)
    y[50:70] = np.nan
    model = INGARCH(0, 0, link="log").fit(LAW, y)
    design, mean = sm.add_constant(LAW).to_numpy(), model.one_step().mean().to_numpy()
    scores = design * np.nan_to_num(y - mean)[:, None]
    weights = np.maximum(1 - np.abs(np.subtract.outer(range(180), range(180))) / 5, 0)
    bread = np.linalg.inv(design.T * (mean * ~np.isnan(y)) @ design)
    assert_allclose(model.covariance("hac"), bread @ scores.T @ weights @ scores @ bread, rtol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [ComponentINGARCH(memories=False), INGARCH(0, 0, family="nbinom", method="qmle"), INAR([6])],
    ids=repr,
)
def test_newey_west_errors_allow_for_a_lag_that_any_model_leaves_out(estimator):
    model = estimator.fit(LAW, counts(intercept=3.0, obs=0.7))
    hac, plain = (model.covariance(kind).loc["x_law", "x_law"] for kind in ("hac", "sandwich"))
    assert 1.5 * plain < hac < 5 * plain
    assert "Newey" in model.summary(kind="hac")


def fixed_model(truth):
    fixed = {"intercept": truth.intercept, "obs_1": truth.obs, "mean_1": truth.mean}
    fixed |= {"x_law": truth.law, "dispersion": truth.dispersion, "zero_prob": truth.zeros}
    arguments = {"link": truth.link, "effect": truth.effect, "zero_inflation": ConstantZeros()}
    return INGARCH(1, 1, family="nbinom", fixed=fixed, **arguments).fit(LAW, counts())


KINDS = [
    *itertools.product(["identity", "softplus"], ["scale", "internal", "external"]),
    *itertools.product(["log"], ["internal", "external"]),
]
CELLS = [(*kind, zeros, size) for kind in KINDS for zeros in (0.0, 0.3) for size in (0.2, 1.2)]


@pytest.mark.parametrize("cell", slow_unless(covering(CELLS).__contains__, CELLS), ids=str)
def test_effects_under_lags_are_those_of_a_long_simulation(cell):
    link, effect, zeros, size = cell
    is_ratio = effect == "scale" or link == "log"
    law = 0.5 if is_ratio else 1.5
    truth = Truth(size * (1 if link == "log" else 3), 0.4, 0.3, law, link, effect, 0.2, zeros)
    found = fixed_model(truth).effects().loc["x_law"]
    assert found["measure"] == ("rate ratio" if is_ratio else "added count")
    scale = np.log if is_ratio else np.positive
    expected = truth.effects(n_paths=4000)
    assert_allclose(scale([found["effect"], found["long_run"]]), scale(expected), rtol=0.02)


def test_a_linear_model_has_its_formulas_and_the_delta_method():
    arguments = {"effect": "internal", "family": "nbinom", "zero_inflation": ConstantZeros()}
    y = counts(intercept=2.0, mean=0.3, law=4.0, effect="internal", zeros=0.2)
    model = INGARCH(1, 1, **arguments).fit(LAW, y)

    def long_run(params):
        intercept, obs, mean, law, _, zeros = params
        return (1 - zeros) * np.array([law, intercept]) / (1 - (1 - zeros) * obs - mean)

    params, found = model.params_.to_numpy(), model.effects().loc["x_law"]
    gradient = np.array([long_run(params + step)[0] for step in 1e-7 * np.eye(6)])
    gradient = (gradient - long_run(params)[0]) / 1e-7
    error = np.sqrt(gradient @ model.covariance().to_numpy() @ gradient)
    assert_allclose([found["long_run"], found["baseline"]], long_run(params), rtol=1e-8)
    assert found["effect"] == pytest.approx((1 - params[-1]) * params[3])
    assert found["long_run_upper"] - found["long_run"] == pytest.approx(1.96 * error, rel=0.01)


def test_under_the_log_link_the_first_effect_is_that_of_the_coefficient():
    model = INGARCH(1, 0, link="log").fit(LAW, counts(intercept=600.0, dispersion=0.0, law=0.2))
    found, params = model.effects().loc["x_law"], model.params_
    assert_allclose(found[NOW[1:]].astype(float), np.exp(model.conf_int().loc["x_law"]), rtol=1e-6)
    at_large_counts = params["x_law"] / (1 - params["obs_1"])
    assert np.log(found["long_run"]) == pytest.approx(at_large_counts, rel=0.005)


ONE = {"intercept": 0.8, "obs_1": 0.4, "x_law": 0.5}
OTHERS = {
    "hurdle": INGARCH(1, 0, zero_inflation=ConstantZeros(True), fixed=ONE | {"zero_prob": 0.3}),
    "persistent zeros": INGARCH(
        1, 0, zero_inflation=PersistentZeros(), fixed=ONE | {"zero_intercept": -2, "zero_run": 1}
    ),
    "bounded": INGARCH(1, 0, family="binomial", trials=50, link="log", fixed=ONE | {"x_law": 2}),
    "summed": INGARCH(1, 0, family="doublepoisson", link="log", fixed=ONE | {"dispersion": -0.4}),
    "periodic": PeriodicINGARCH(
        3, 1, 0, effect="internal", fixed=ONE | {"obs_1[2]": 0.9, "intercept[3]": 4}
    ),
    "seasons": INGARCH(
        1,
        0,
        link="log",
        seasonality={12: 1},
        fixed=ONE | {"season_12_sin_1": 1, "season_12_cos_1": 0},
    ),
    "thinning": INAR(fixed={"thinning_1": 0.6, "innovation_mean": 2, "x_law": 0.5}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_other_models_have_the_effects_that_their_own_series_show(name):
    model, law = OTHERS[name].fit(LAW, counts()), np.repeat([0.0, 1.0], 240)
    paths = model.simulate(480, pd.DataFrame({"law": law}), n_paths=1000, random_state=0)
    before, after = paths[:, 60:240].mean(), paths[:, 300:].mean()
    found = model.effects().loc["x_law"]
    assert found["baseline"] == pytest.approx(before, rel=0.02)
    if found["measure"] == "rate ratio":
        assert np.log(found["long_run"]) == pytest.approx(np.log(after / before), rel=0.04)
    else:
        assert found["long_run"] == pytest.approx(after - before, rel=0.04)
    if name == "thinning":  # At first, only the arrivals grow.
        assert found["effect"] == pytest.approx(0.6 + 0.4 * np.exp(0.5))


def test_a_category_is_compared_with_the_first():
    X = pd.DataFrame({"shift": np.tile(["early", "late", "night"], 60)})
    y = np.random.default_rng(0).poisson(np.tile([2, 5, 9], 60))
    found = INGARCH(0, 0, link="softplus", effect="internal").fit(X, y).effects()
    means = pd.Series(y).groupby(X["shift"]).mean()
    assert list(found.index) == ["x_shift=late", "x_shift=night"]
    assert_allclose(found["effect"], means[1:] - means["early"], rtol=1e-5)
    assert_allclose(found["baseline"], means["early"], rtol=1e-5)


def test_the_bootstrap_gives_percentiles_also_for_an_estimate_on_a_bound():
    model = INGARCH(0, 0).fit(LAW, counts(obs=0.0, dispersion=0.0))
    expected = np.exp(model.conf_int(kind="bootstrap").loc["x_law"])
    assert_allclose(model.effects(kind="bootstrap")[NOW[1:]].iloc[0], expected, rtol=0.01)
    model = INGARCH(0, 0, effect="internal").fit(LAW, counts(obs=0.0, dispersion=0.0, law=-0.1))
    with pytest.warns(ModelWarning, match="an added count cannot be negative"):
        effect, lower, upper = model.effects()[NOW].iloc[0]
    assert effect == lower == 0
    assert upper == pytest.approx(1.96 * np.sqrt(6 / 120 + 6 / 60), rel=0.25)


def test_a_covariate_that_the_search_dropped_still_has_an_estimate_and_an_interval():
    y = counts(seed=3, law=0.0)
    model = AutoINGARCH(components=False, n_average=1).fit(LAW, y)
    assert model.params_["x_law"] == 0
    named = model.best_estimator_
    with pytest.warns(ModelWarning, match="'x_law' is held at no effect"):
        assert named.effects()[NOW[1:]].isna().all(axis=None)
    named.set_params(fixed=None).fit(LAW, y)
    assert_allclose(model.effects()[NOW + LATER], named.effects()[NOW + LATER], rtol=1e-4)
    impacts = [fit.counterfactual(0 * LAW, 120, 400).impact() for fit in (model, named)]
    assert_allclose(*impacts, rtol=1e-3)


def test_an_average_has_the_mean_and_the_variance_of_its_models():
    model = AutoINGARCH(mean_columns=["law"], links="identity").fit(LAW, counts())
    record, ensemble = model._fitted.record, model._fit
    assert len(ensemble.members) > 1
    means, variances = [], []
    for member in ensemble.members:
        at = member.estimates().names.index("x_law")
        means.append(member.estimates().params[0, at])
        variances.append(member.covariance(record, "observed").matrix[at, at])
    mean = ensemble.weights @ means
    error = np.sqrt(ensemble.weights @ (variances + (means - mean) ** 2))
    expected = np.exp(mean + np.array([0, -1.959964, 1.959964]) * error)
    assert_allclose(model.effects()[NOW].iloc[0], expected, rtol=1e-6)


def test_a_panel_lends_an_effect_to_a_series_that_never_had_the_law():
    y = pd.DataFrame({name: counts(i, law=-0.6) for i, name in enumerate("abcd")}).unstack()
    X = pd.concat(dict.fromkeys("abc", LAW) | {"d": 0 * LAW})
    panel = Panel(ComponentINGARCH()).fit(X, y)
    found = panel.effects().xs("x_law", level="parameter")
    assert_allclose(found["effect"], np.exp(panel.params_["x_law"]))
    assert_allclose(found.loc[["b"], NOW], panel.estimators_["b"].effects()[NOW])
    widths = np.log(found["upper"] / found["lower"])
    assert widths.idxmax() == "d"
    with pytest.warns(UserWarning, match=r"1 series could not be analysed.*'law' is not identif"):
        found = Panel(INGARCH(0, 0)).fit(X, y).effects()
    assert list(found.index.get_level_values(0)) == list("abc")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_zero_form_that_the_search_found_has_its_odds_ratio():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"wind": rng.normal(size=600)})
    is_zero = rng.random(600) < 1 / (1 + np.exp(1.0 - 1.5 * X["wind"]))
    y = np.where(is_zero, 0, rng.poisson(6, 600))
    reference = sm.ZeroInflatedPoisson(y, np.ones(600), sm.add_constant(X)).fit(disp=False)
    wind = 1  # after the zero form's intercept
    expected = np.exp([reference.params[wind], *reference.conf_int()[wind]])

    model = AutoINGARCH(components=False).fit(X, y)
    panel = Panel(model).fit(X, pd.DataFrame({"a": y}))
    for row in (model.effects().loc["zero_x_wind"], panel.effects().loc["a", "zero_x_wind"]):
        assert row["measure"] == "odds ratio"
        assert_allclose(row[NOW].astype(float), expected, rtol=0.02)


@pytest.mark.parametrize("estimator", [INGARCH(1, 0), ComponentINGARCH(), AutoINGARCH()], ids=repr)
@pytest.mark.parametrize(("other", "named"), [(1.0, "'other'"), (LAW["law"] * 2, "'law', 'other'")])
def test_an_effect_that_the_rows_cannot_tell_is_refused(estimator, other, named):
    with pytest.raises(ValueError, match=f"{named} is not identified.*constant, or repeats"):
        estimator.fit(LAW.assign(other=other), counts()).effects()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_effect_without_a_limit_is_refused():
    y = counts() * (1 - LAW["law"])
    with pytest.raises(ValueError, match=r"'law' is not identified.*no clear peak"):
        INGARCH(0, 0).fit(LAW, y).effects()
    with pytest.warns(ModelWarning, match="ridge penalty"):
        assert INGARCH(0, 0, alpha=0.1).fit(LAW, y).effects()["upper"].item() < 0.2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_odds_of_zeros_that_never_come_are_refused():
    model = INGARCH(0, 0, zero_inflation=LogisticZeros("law")).fit(LAW, counts() + 1)
    with pytest.raises(ValueError, match=r"'zero_x_law' is not identified.*no extra zeros"):
        model.effects()


def test_a_mean_that_never_settles_has_no_long_run():
    fixed = {"intercept": 0.1, "obs_1": 1.0, "x_law": 2.0}
    model = INGARCH(1, 0, effect="internal", stationary=False, fixed=fixed).fit(LAW, counts())
    with pytest.warns(ModelWarning, match="'x_law' has no long-run effect"):
        found = model.effects().iloc[0]
    assert found["effect"] == pytest.approx(2)
    assert found[LATER].isna().all()


def test_bad_arguments_are_refused():
    model = INGARCH(0, 0).fit(LAW, counts())
    with pytest.raises(ValueError, match="level"):
        model.effects(95)
    with pytest.raises(ValueError, match=r"kind.*hac"):
        model.effects(kind="newey")
    with pytest.raises(ValueError, match="no covariate"):
        INGARCH(0, 0).fit(y=counts()).effects()
