"""Diagnostics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import covariates, zinb
from scipy import integrate, stats
from shared_data import counts, finland, r_case
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import pacf
from tscount_cases import TSGLM, tsglm

from skcount import INAR, INGARCH, ModelWarning, diagnostics, metrics
from skcount.zeros import ConstantZeros

Y = zinb(400)


@pytest.fixture(scope="module")
def model():
    return INGARCH(family="nbinom", zero_inflation=ConstantZeros()).fit(y=Y)


@pytest.mark.parametrize("name", TSGLM)
def test_calibration_matches_tscount(name):
    case = r_case(name)
    model, X = tsglm(case, fix=True)
    difference = diagnostics.marginal_calibration(model.fit(X, counts(case)))
    assert_allclose(
        difference[case["marginal_calibration"]["x"]], case["marginal_calibration"]["y"], atol=1e-8
    )
    heights = diagnostics.pit_histogram(model)
    assert heights.mean() == pytest.approx(1)
    if isinstance(case["pit_density_10_bins"], list) and "NaN" not in case["pit_density_10_bins"]:
        assert_allclose(heights, case["pit_density_10_bins"], atol=1e-8)


def test_the_periodic_papers_table_6():
    published = [
        [2.4783, 2.3043, 2.5217, 1.7826, 1.6957, 3.4000, 2.5556],
        [5.0995, 4.0386, 6.2106, 3.9517, 3.0609, 12.2909, 5.4798],
        [2.0577, 1.7526, 2.4629, 2.2168, 1.8051, 3.6150, 2.1442],
        [0.1522, 0.2174, 0.2174, 0.3478, 0.3696, 0.2000, 0.1333],
        [0.2403, 0.3377, 0.3948, 0.4076, 0.4130, 0.5266, 0.2116],
    ]
    table = diagnostics.describe(finland(), 7).iloc[1:, 1:]
    assert_allclose(table["fisher_index"], table["variance"] / table["mean"])
    # The paper divides its rounded variances by its rounded means.
    table["fisher_index"] = table["variance"].round(4) / table["mean"].round(4)
    assert_allclose(table.T, published, atol=5e-5, rtol=0)


def test_residuals(model):
    assert stats.kstest(model.residuals("quantile"), "norm").pvalue > 0.01
    assert stats.kstest(INGARCH().fit(y=Y).residuals("quantile"), "norm").pvalue < 0.01
    plain = INGARCH(family="nbinom").fit(y=Y)
    d, mean = plain.params_["dispersion"], plain.one_step().mean().iloc[9]
    area = integrate.quad(lambda m: (m + d * m * m) ** (-1 / 3), mean, Y.iloc[9])[0]
    assert diagnostics.residuals(plain, "anscombe").iloc[9] == pytest.approx(
        area / (mean + d * mean**2) ** (1 / 6)
    )
    assert INGARCH().fit(y=Y.mask(Y == 3)).residuals("quantile").isna().equals(Y == 3)


def test_correlations_match_statsmodels(model):
    residuals, test = model.residuals("pearson"), diagnostics.ljung_box(model, 12)
    assert_allclose(
        [test.statistic, test.pvalue], acorr_ljungbox(residuals, [12], model_df=2).iloc[0]
    )
    assert_allclose(diagnostics.autocorrelations(model, 5)["pacf"], pacf(residuals, 5, "ywm")[1:])


def test_frequencies_and_zeros(model):
    table, predictive = diagnostics.frequencies(Y, model.one_step()), model.one_step()
    assert_allclose(table["observed"], np.bincount(Y))
    assert_allclose(table["expected"], [predictive.pmf(k).sum() for k in table.index])
    assert diagnostics.zero_counts(model)[:2].tolist() == pytest.approx(table.iloc[0, :2].tolist())
    assert (
        diagnostics.frequencies(INGARCH(family="nbinom").fit(y=Y * 1000))["observed"].sum() >= 396
    )


def test_compare(model):
    plain = INGARCH().fit(y=Y)
    table = diagnostics.compare({"zinb": model, "plain": plain})
    assert_allclose(table["log"], -table["loglik"] / 400)
    assert table["qic"].isna().tolist() == [True, False]
    later = zinb(50, 1).to_numpy()
    assert diagnostics.compare([plain], y=later)["spherical"].iloc[0] == metrics.spherical_score(
        later, plain.one_step(y=later)
    )
    X = covariates(Y)
    both = diagnostics.compare([plain, INGARCH().fit(X, Y)], X[300:], Y[300:])
    assert both["log"].iloc[0] == pytest.approx(-plain.score(y=Y[300:]))
    with pytest.warns(ModelWarning, match="different rows"):
        table = diagnostics.compare([plain, INAR(2).fit(y=Y)])
    assert table["log"].iloc[0] == pytest.approx(-plain.score(y=Y[2:]))
    with pytest.raises(ValueError, match="different rows"):
        diagnostics.compare([plain, INGARCH().fit(y=Y[1:])])
