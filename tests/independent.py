"""The models again, in plain SciPy loops that share nothing with the package."""

import math
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy

TOP = 600


def family_pmf(family, lam, d, top=TOP):
    k = np.arange(top)
    if family == "poisson" or (d == 0 and family.startswith("nbinom")):
        return stats.poisson.pmf(k, lam)
    if family.startswith("nbinom"):
        size = 1 / d if family == "nbinom" else lam / d
        return stats.nbinom.pmf(k, size, size / (size + lam))
    if family == "genpoisson":
        theta, xi = lam / (1 + d), d / (1 + d)
        rate = np.where(theta + xi * k > 0, theta + xi * k, np.nan)
        pmf = np.nan_to_num(np.exp(np.log(theta) + (k - 1) * np.log(rate) - rate - gammaln(k + 1)))
    else:
        phi = 1 / (1 + d)
        pmf = np.exp(
            -phi * lam
            - k
            + xlogy(k, k)
            - gammaln(k + 1)
            + phi * (k + k * np.log(lam) - xlogy(k, k))
        )
    return pmf / pmf.sum()


def mixture_pmf(family, lam, d, w=0.0, hurdle=False, top=TOP):
    pmf = family_pmf(family, lam, d, top)
    if hurdle:
        pmf[0] = 0
        pmf /= pmf.sum()
    pmf *= 1 - w
    pmf[0] += w
    return pmf


def ingarch_pmfs(
    y,
    params,
    family,
    link="identity",
    w=0.0,
    hurdle=False,
    x=None,
    exposure=None,
    period=1,
    censored=None,
):
    """One-step pmfs under init="mean". The columns of x are named after their effects."""
    n, x = len(y), x or {}
    w = np.broadcast_to(w, n)
    relative = np.ones(n) if exposure is None else exposure / exposure.mean()
    g = np.log1p if link == "log" else (lambda count: count)
    start = np.nanmean(g(y / relative))
    z, nu, external, pmfs = {}, {}, {}, []

    def coefficient(name, t):
        return params.get(f"{name}[{t % period + 1}]", params.get(name, 0.0))

    for t in range(n):
        effect = {name: params[f"x_{name}"] * values[t] for name, values in x.items()}
        external[t] = effect.get("external", 0.0)
        nu[t] = coefficient("intercept", t) + effect.get("internal", 0.0) + external[t]
        for lag in range(1, 5):
            nu[t] += coefficient(f"obs_{lag}", t) * z.get(t - lag, start)
            past = nu.get(t - lag, start) - external.get(t - lag, 0.0)
            if link == "softplus" and t >= lag:
                past = np.logaddexp(0, past)
            nu[t] += coefficient(f"mean_{lag}", t) * past
        c = relative[t] * (
            math.exp(effect["scale"] - params["x_scale"] * x["scale"].mean()) if "scale" in x else 1
        )
        lam = c * {"identity": float, "log": math.exp, "softplus": partial(np.logaddexp, 0)}[link](
            nu[t]
        )
        pmfs.append(mixture_pmf(family, lam, params.get("dispersion", 0.0), w[t], hurdle))
        count = pmfs[-1] @ np.arange(TOP) if np.isnan(y[t]) else y[t]
        if censored is not None and censored[t]:
            count = mean_from(pmfs[-1], y[t])
        z[t] = g(count / c)
    return np.array(pmfs)


def mean_from(pmf, bound):
    """The mean count, given that it is at least a bound."""
    return np.average(np.arange(len(pmf)), weights=pmf * (np.arange(len(pmf)) >= bound))


def inar_pmf(past, chances, innovation):
    pmf = innovation
    for count, chance in zip(past, chances, strict=True):
        pmf = np.convolve(pmf, stats.binom.pmf(np.arange(count + 1), count, chance))
    return pmf


def ranked_probability(pmf, y):
    return ((np.cumsum(pmf) - (np.arange(len(pmf)) >= y)) ** 2).sum()
