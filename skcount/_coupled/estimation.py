"""A coupled model's starts, and its estimation by rounds of empirical Bayes.

Each round finds the posterior mode, and then learns from it the variances of the random effects and
the values that missing counts feed back. ``fit_in_rounds`` has the steps.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.coupled import ENDEMIC, OWN, SPREAD
from ..kernels.records import Bools, Floats
from .design import (
    DRIFT,
    HOLIDAYS,
    WAVE,
    YEAR_END,
    CountTable,
    CoupledDesign,
)
from .likelihood import Likelihood
from .newton import CoupledOptimum, CoupledPrior, Point, maximise_posterior
from .priors import USUAL_SHARES, CoupledOptions, ParameterPlan, parameter_plans, usual_intercepts
from .process import CoupledProcess, Filtered, cell_dists
from .shocks import FrailtyScores, design_effect, frailty_scores, shock_share
from .structure import CoupledInputs, CoupledStructure, intensity
from .waves import OF_TOTAL

#: The prior guess at a random effect's standard deviation, by which series differ by about a third,
#: and the number of series that this guess is worth. Without it, the estimate from a few series
#: could fall to 0 and pool them entirely. A weight of one series lets a large panel overrule it.
_USUAL_RANDOM_SD, _PRIOR_SERIES = 0.3, 1.0
#: The solver's tolerance before the last round, in log-likelihood for each series. It can be loose,
#: since the next round changes the prior and so moves the mode.
_ROUGH = 0.01
#: The rounds end once no random effect's standard deviation changes by more than 5%, and the
#: imputed means change by less than 1% on average. These were set by hand: tighter limits cost more
#: rounds.
_SETTLED, _IMPUTED_SETTLED = 0.05, 0.01
#: A cap on the rounds. A standard deviation that still moves by then is one in which the likelihood
#: is flat, so its value matters little.
_MOST_ROUNDS = 15
#: The kinds of term that vary with time alone, and so are learnt from all the series of a row
#: together.
_BY_TIME = (WAVE, HOLIDAYS, YEAR_END, DRIFT, *OF_TOTAL)


#: The shares at the two starts, of which one is mostly epidemic and one almost wholly endemic. The
#: parts can trade a season or a trend between them, so the posterior may have a mode near each.
_START_SHARES = {ENDEMIC: 0.25, OWN: 0.5, SPREAD: 0.25}, {ENDEMIC: 0.95, OWN: 0.03, SPREAD: 0.02}
#: These replace ``_SETTLED`` and ``_MOST_ROUNDS`` without priors. The standard deviations are then
#: reported as the maximum of the marginal likelihood, and so must be found to several digits.
_CONVERGED, _MOST_PLAIN_ROUNDS = 1e-4, 200
#: Without priors a random effect's standard deviation can tend to 0, and its precision to infinity.
#: It stops here, where series differ by 0.1%.
_LEAST_RANDOM_SD = 1e-3


class CoupledProblem(NamedTuple):
    """What ``fit_in_rounds`` works on. ``prior`` is that of its first round."""

    structure: CoupledStructure
    rows: CoupledInputs
    sizes: Floats
    prior: CoupledPrior
    is_random: Bools  # which local parameters are random effects, whose variance is learnt
    by_time: Bools  # the shared ones that are learnt from a row's series together
    starts: list[Point]
    robust: bool


def _frailty_scores_at(likelihood: Likelihood, theta: Floats) -> FrailtyScores:
    """What the counts say about their frailties, at these parameters."""
    lam, structure = intensity(likelihood.components(theta)), likelihood.structure
    dist = cell_dists(structure, theta, lam, likelihood.zero_chances(theta))
    means, variances = dist.mean.reshape(lam.shape), dist.variance.reshape(lam.shape)
    return frailty_scores(likelihood.y, means, variances, structure.dispersions(theta, lam))


def _tempered(prior: CoupledPrior, by_time: Bools, effect: float) -> CoupledPrior:
    """The prior with its precision multiplied by the design ``effect``, in the terms ``by_time``.

    The likelihood takes the series of a row to be independent, and so overstates what they tell
    about that row. A stronger prior makes up for that. Otherwise a season would be fitted to the
    very course of the few waves that the rows hold.
    """
    return prior._replace(precision=np.where(by_time, effect, 1.0) * prior.precision)


def _with_learnt_variances(
    prior: CoupledPrior, is_random: Bools, optimum: CoupledOptimum, prior_series: float
) -> CoupledPrior:
    """The prior with the random effects' variances estimated anew, by the rule of MacKay (1992).

    For each random effect, with sums over the series, ::

        variance = sum(departure^2) / sum(1 - posterior variance / prior variance).

    The divisor is the number of departures that the data determine. Both sums also get
    ``prior_series`` imaginary series that depart by ``_USUAL_RANDOM_SD``. With none of those, the
    rule is a step towards the maximum of the Laplace approximation of the marginal likelihood.
    """
    unexplained = optimum.quadratic.departure_variances() * prior.local_precision
    least = 0.0 if prior_series else -np.inf  # A series' observed information can be negative.
    determined = np.clip(1.0 - unexplained, least, 1.0).sum(axis=0) + prior_series
    squares = (optimum.point.departures**2).sum(axis=0) + prior_series * _USUAL_RANDOM_SD**2
    variances = np.maximum(
        squares / np.maximum(determined, _LEAST_RANDOM_SD**2), _LEAST_RANDOM_SD**2
    )
    precision = np.where(is_random, 1.0 / variances, prior.local_precision)
    return prior._replace(local_precision=precision)


def fit_in_rounds(
    problem: CoupledProblem, options: CoupledOptions
) -> tuple[CoupledOptimum, Likelihood]:
    """Find the posterior mode, with the random effects' variances and the imputed counts.

    Returns
    -------
    optimum : CoupledOptimum
        Its quadratic model holds the prior that was learnt.
    likelihood : Likelihood
        That of all the counts, outliers included, under the filter at the estimates.

    Notes
    -----
    1. If the model is robust or has priors on terms of time, it is fitted roughly from each start.
       The fit with the highest evidence is kept, and its residuals temper the prior.
    2. A robust model then finds its outliers. Those that are faults leave the likelihood, and feed
       back their replacements.
    3. Each round fits roughly, learns the variances, and imputes the missing counts again, until
       those settle. There is no round if there is nothing to learn or impute.
    4. A last fit goes to the full tolerance.
    """
    structure, rows, sizes, prior, is_random, by_time, starts, robust = problem
    point = starts[0]
    rough, settled, most_rounds = _ROUGH * len(sizes), _SETTLED, _MOST_ROUNDS
    if not options.priors and is_random.any():
        rough, settled, most_rounds = options.tol, _CONVERGED, _MOST_PLAIN_ROUNDS

    def filtered(point: Point, inputs: CoupledInputs, robust: bool = False) -> Filtered:
        process = CoupledProcess(structure, prior.theta(point), inputs, sizes, robust=robust)
        return process.filtered(rows.y.shape[1])

    def likelihood_of(known: Filtered, counted: CoupledInputs) -> Likelihood:
        return Likelihood(structure, counted, known.filled, prior.free)

    inputs = fitted_rows = rows  # what feeds back, and what the likelihood counts
    likelihood, derivatives = likelihood_of(filtered(point, rows), rows), None
    if robust or prior.precision[by_time].any():
        optima = [
            maximise_posterior(likelihood, prior, start, None, rough, options.max_iter)
            for start in starts
        ]
        # The terms of a large part can fit some noise, so the height of the posterior would favour
        # the fit that uses more parts. The evidence charges for that.
        point, derivatives, *_ = max(optima, key=CoupledOptimum.log_evidence)
        prior = _tempered(
            prior, by_time, design_effect(_frailty_scores_at(likelihood, prior.theta(point)))
        )
    if robust:  # Outliers are found once, since borderline ones would keep the rounds from ending.
        known = filtered(point, rows, robust)
        replaced = known.faults
        inputs = rows._replace(y=np.where(replaced, known.filled * rows.exposure, rows.y))
        fitted_rows = rows._replace(y=np.where(replaced, np.nan, rows.y))
        likelihood, derivatives = likelihood_of(known, fitted_rows), None
    estimated = np.isnan(rows.y) | (rows.exposure < 1.0)  # What these feed back depends on theta.
    for _ in range(most_rounds if estimated.any() or is_random.any() else 0):
        optimum = maximise_posterior(likelihood, prior, point, derivatives, rough, options.max_iter)
        point, derivatives, earlier = (
            optimum.point,
            optimum.derivatives,
            prior.local_precision[is_random],
        )
        prior = _with_learnt_variances(prior, is_random, optimum, options.priors * _PRIOR_SERIES)
        changes = 0.5 * np.abs(np.log(prior.local_precision[is_random] / earlier))
        is_settled = changes.max(initial=0.0) < settled
        if estimated.any():
            known = filtered(point, inputs)
            changes = np.abs(np.log1p(known.filled) - np.log1p(likelihood.filled))
            is_settled &= changes[estimated].mean() < _IMPUTED_SETTLED
            likelihood, derivatives = likelihood_of(known, fitted_rows), None
        if is_settled:
            break
    optimum = maximise_posterior(
        likelihood, prior, point, derivatives, options.tol, options.max_iter
    )
    if robust or estimated.any():  # The likelihood to report is that of the estimates' own filter.
        likelihood = likelihood_of(filtered(optimum.point, rows, robust), rows)
    return optimum, likelihood


class CoupledEstimate(NamedTuple):
    """A coupled model's estimates, as they are saved.

    ``theta`` and ``shared`` apply to the scaled terms. ``covariance``, ``errors`` and ``spreads``
    are those of the unscaled coefficients. In all of them the dispersion and the clumping are logs.
    """

    theta: Floats  # (series, parameters)
    shared: Floats  # (parameters,): theta without the series' departures
    covariance: Floats  # of the shared parameters
    errors: Floats  # (series, parameters)
    spreads: Floats  # the standard deviation between series; NaN but for random effects
    kinds: list[str]  # a pooling, "bound" or "fixed"
    shocks: float  # the share of their frailties that series have in common
    loglik: float
    n_obs: int
    n_params: float  # the effective number
    converged: bool


def _with_shares(centres: Floats, structure: CoupledStructure, shares: dict[int, float]) -> Floats:
    """The priors' centres, with the intercepts that give the parts these shares of the mean."""
    theta, parts = centres.copy(), structure.parts
    usual, wanted = (
        np.array([by_part[part] for part in parts]) for by_part in (USUAL_SHARES, shares)
    )
    intercepts_at = [at.start for at in parts.values()]
    theta[intercepts_at] += np.log(wanted / wanted.sum() * usual.sum() / usual)
    return theta


def _problem(
    design: CoupledDesign, table: CountTable, options: CoupledOptions
) -> tuple[CoupledProblem, list[ParameterPlan]]:
    """The first prior and the starts, with the plans that they come from.

    A fixed effect is a departure from a shared value that is held at the prior's centre. A random
    effect departs from one that is estimated.
    """
    intercepts = usual_intercepts(design, table)
    plans = parameter_plans(design, table, options, intercepts)
    centres = np.array([plan.centre for plan in plans])
    poolings = np.array([plan.pooling for plan in plans])
    precision = options.priors / np.array([plan.sd for plan in plans]) ** 2
    local = np.flatnonzero(poolings != "shared")
    is_random = poolings[local] == "shrunk"
    prior = CoupledPrior(
        free=np.array([plan.is_free for plan in plans]) & (poolings != "own"),
        bounds=np.array([plan.bounds for plan in plans]).T,
        mean=centres,
        precision=precision,
        local=local,
        local_precision=np.where(is_random, _USUAL_RANDOM_SD**-2, precision[local]),
    )
    # If the first intercept is a fixed effect, each series starts at its level. Other departures
    # start at 0.
    departures = np.zeros((len(table.series), centres.size))
    departures[:, 0] = intercepts[ENDEMIC] - centres[0]
    departures[:, poolings != "own"] = 0.0
    starts = [
        Point(_with_shares(centres, design.structure, shares), departures[:, local])
        for shares in _START_SHARES
    ]
    rows = design.rows(table)
    by_time = np.zeros(centres.size, dtype=bool)
    by_time[: len(design.terms)] = [term.kind in _BY_TIME for term in design.terms]
    problem = CoupledProblem(
        design.structure,
        rows,
        design.sizes,
        prior,
        is_random,
        by_time,
        starts,
        design.robust,
    )
    return problem, plans


def _effective_size(optimum: CoupledOptimum, design: CoupledDesign) -> float:
    """The number of parameters, with each counted as far as the data determine it."""
    quadratic, prior = optimum.quadratic, optimum.quadratic.prior
    shared = prior.free.sum() - np.diag(quadratic.covariance()) @ prior.precision
    local = np.clip(1.0 - quadratic.departure_variances() * prior.local_precision, 0.0, 1.0)
    for j, k in enumerate(prior.local):
        if k < len(design.terms):
            local[list(design.terms[k].lacking), j] = 0.0
    return float(shared + local.sum())


def estimate_coupled(
    design: CoupledDesign, table: CountTable, options: CoupledOptions
) -> CoupledEstimate:
    """Fit a coupled model, and work out its standard errors and the shocks that its series share.

    The solver works on rescaled terms, so ``design.unscale`` turns its variances into those of the
    parameters that users see.
    """
    problem, plans = _problem(design, table, options)
    optimum, likelihood = fit_in_rounds(problem, options)
    quadratic, prior, unscale = optimum.quadratic, optimum.quadratic.prior, design.unscale
    theta = prior.theta(optimum.point)
    random_sds = np.full(len(plans), np.nan)
    random_sds[prior.local[problem.is_random]] = prior.local_precision[problem.is_random] ** -0.5
    kinds = np.where(quadratic.pinned, "bound", [plan.pooling for plan in plans])
    kinds = np.where([plan.is_free for plan in plans], kinds, "fixed")
    has_frailties = design.family == "nbinom" and not design.structure.hurdle
    shocks = 0.0
    if options.shared_shocks and has_frailties:
        shocks = shock_share(_frailty_scores_at(likelihood, theta))
    return CoupledEstimate(
        theta=theta,
        shared=optimum.point.shared,
        covariance=unscale @ quadratic.covariance() @ unscale.T,
        errors=np.sqrt(quadratic.variances(unscale)),
        spreads=random_sds * np.diag(unscale),
        kinds=kinds.tolist(),
        shocks=shocks,
        loglik=float(likelihood.value(theta)),
        n_obs=likelihood.n_counts,
        n_params=_effective_size(optimum, design),
        converged=bool(optimum.converged),
    )
