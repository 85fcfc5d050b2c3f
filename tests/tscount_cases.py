"""The stored results of R's tscount, as skcount estimators."""

import pandas as pd
from shared_data import r_names

from skcount import INGARCH

TSGLM = list(r_names("*_identity_[12]*", "*_log_1*", "*_interventions_*", "*_paper_*"))


def tsglm(case, fix=False, **options):
    """The estimator and covariates of a tscount case, perhaps fixed at tscount's estimates."""
    model, covariates, X = case["model"], case["model"].get("covariates"), None
    names = [
        "intercept",
        *(f"obs_{i}" for i in model["past_obs"]),
        *(f"mean_{j}" for j in model["past_mean"]),
    ]
    if covariates:
        X = pd.DataFrame(covariates["matrix"], columns=covariates["names"])
        options["effect"] = {
            name: "external" if external else "internal"
            for name, external in zip(X, covariates["external"], strict=True)
        }
        names += [f"x_{name}" for name in X]
    family = case.get("distr_fitted", model["distr"])
    if fix:
        options["fixed"] = dict(zip(names, case["coefficients"], strict=True))
        if family == "nbinom" and options.get("method") != "qmle":
            options["fixed"]["dispersion"] = case["sigmasq"]
    init, drop = (
        model["init_method"].removesuffix("obs"),
        max(model["past_obs"]) * model["init_drop"],
    )
    return INGARCH(
        model["past_obs"],
        model["past_mean"],
        family=family,
        link=model["link"],
        init=init,
        drop=drop,
        **options,
    ), X
