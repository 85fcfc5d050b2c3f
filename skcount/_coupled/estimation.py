"""A coupled model's starts and priors, and its estimation by rounds of empirical Bayes."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.coupled import ENDEMIC, OWN, SPREAD
from ..kernels.records import Bools, Floats
from .design import (
    DRIFT,
    HOLIDAYS,
    INTERCEPT,
    POPULATION,
    WAVE,
    YEAR_END,
    CountTable,
    CoupledDesign,
    Term,
)
from .likelihood import Likelihood
from .neighbours import weight_matrix
from .newton import CoupledOptimum, CoupledPrior, Point, maximise_posterior
from .process import CoupledProcess, Filtered, cell_dists
from .shocks import FrailtyScores, design_effect, frailty_scores, shock_share
from .structure import NO_CLUMPING, CoupledInputs, CoupledStructure, intensity
from .waves import OF_TOTAL, OUTBREAK, SATURATION

#: Before the data speak, series differ by this standard deviation on the log scale, a belief
#: that weighs as much as this many series. It keeps a few series from being pooled entirely.
_USUAL_RANDOM_SD, _PRIOR_SERIES = 0.3, 1.0
#: Early rounds stop when a step promises this much log-likelihood for each series.
_ROUGH = 0.01
#: The rounds end once no log spread moves by more than this, and no log imputed mean by the second.
_SETTLED, _IMPUTED_SETTLED = 0.05, 0.01
#: Spreads that still move after so many rounds are those on which the likelihood is flat.
_MOST_ROUNDS = 15
#: The kinds of term that are learnt from a row's series together.
_BY_TIME = (WAVE, HOLIDAYS, YEAR_END, DRIFT, *OF_TOTAL)


#: The share of the mean that each part has at its prior's centre. The mean of many other series is
#: so smooth that it can pass for an endemic part, so spread has to be shown.
_USUAL_SHARES = {ENDEMIC: 0.48, OWN: 0.5, SPREAD: 0.02}
#: The shares at two starts, since the parts can trade a season or a trend between them.
_START_SHARES = {ENDEMIC: 0.25, OWN: 0.5, SPREAD: 0.25}, {ENDEMIC: 0.95, OWN: 0.03, SPREAD: 0.02}
#: Standard deviations of the priors, on the log scale. An endemic part may be all but absent, or
#: swing tenfold over a season. A multiple of the past cannot stray far from 1 for long.
_INTERCEPT_SD = {ENDEMIC: 3.0, OWN: 1.5, SPREAD: 2.0}
_WAVE_SD = {ENDEMIC: 1.0, OWN: 0.5, SPREAD: 0.5}
#: The same for the effect of a standard deviation of a covariate, and for an exponent.
_EFFECT_SD, _EXPONENT_SD = 0.5, 0.5
#: One step ahead, nearly all of a wave's pace carries on. Several steps ahead that overshoots, and
#: this prior did best on earlier seasons.
_GROWTH_SD = 0.25
#: Waves slow as they grow large, for people become immune and wary. A stronger effect would have
#: every fall rebound, and the prior is tight since one wave with its turn would suggest one.
_SATURATION_MEAN, _SATURATION_SD, _SATURATION_BOUNDS = -0.1, 0.03, (-0.2, 0.0)
#: The turn of the year changes a week's multiple by about a tenth. Few years show it, and a freer
#: effect would learn the course of their waves.
_YEAR_END_SD = 0.1
#: That of a drift's linear term. Further ones are smaller, as in a random walk.
_DRIFT_SD = 0.3
#: Without priors, spreads are found to within this on the log scale, in at most so many rounds.
_CONVERGED, _MOST_PLAIN_ROUNDS = 1e-4, 200
#: Without priors a spread can tend to 0. It stops here, where series are alike for all purposes.
_LEAST_RANDOM_SD = 1e-3
#: Keeps a start's logs finite where there is no case.
_LEAST_MEAN = 1e-3
#: The start of a zero form's mean probability, as a share of the zeros seen, and at the least.
_EXTRA_ZEROS, _FEWEST_ZEROS = 0.2, 0.01


class CoupledOptions(NamedTuple):
    """None asks for an estimate."""

    memory: float | None
    decay: float | None
    clumping: float | None
    dispersion: str
    priors: bool
    shared_shocks: bool
    tol: float
    max_iter: int


class CoupledProblem(NamedTuple):
    structure: CoupledStructure
    rows: CoupledInputs
    sizes: Floats
    prior: CoupledPrior
    is_random: Bools  # the local parameters whose spread is learnt
    by_time: Bools  # the shared ones that are learnt from a row's series together
    starts: list[Point]
    robust: bool


def _frailty_scores_at(likelihood: Likelihood, theta: Floats) -> FrailtyScores:
    lam, structure = intensity(likelihood.components(theta)), likelihood.structure
    dist = cell_dists(structure, theta, lam, likelihood.zero_chances(theta))
    means, variances = dist.mean.reshape(lam.shape), dist.variance.reshape(lam.shape)
    return frailty_scores(likelihood.y, means, variances, structure.dispersions(theta, lam))


def _tempered(prior: CoupledPrior, by_time: Bools, effect: float) -> CoupledPrior:
    """The likelihood takes a row's series for independent witnesses, so the prior must weigh more.

    Otherwise a season would be fitted to the very course of the few waves that the rows hold.
    """
    return prior._replace(precision=np.where(by_time, effect, 1.0) * prior.precision)


def _with_learnt_variances(
    prior: CoupledPrior, is_random: Bools, optimum: CoupledOptimum, prior_series: float
) -> CoupledPrior:
    """The prior with the spreads that the departures suggest, by the rule of MacKay (1992).

    With no ``prior_series`` they maximise the Laplace approximation of the marginal likelihood.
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
        # A part that has a share has terms that fit some noise, so the posterior alone favours it.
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


class ParameterPlan(NamedTuple):
    """A parameter's start, which is also its prior's mean, and how it is estimated."""

    centre: float
    sd: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    pooling: str = "shared"
    is_free: bool = True

    def held_at(self, value: float | None) -> "ParameterPlan":
        return self if value is None else ParameterPlan(value, self.sd, is_free=False)


#: A long memory makes any part a slow level, and needs evidence. Beyond 0.98, it is a constant that
#: the endemic part already has.
_MEMORY = ParameterPlan(0.3, 0.15, (0.0, 0.98))
#: Published decays lie between 1 and 6. At 30 only the nearest series count.
_DECAY = ParameterPlan(2.0, 1.5, (0.0, 30.0))
#: Cases come in clumps of a few, and in rare data of hundreds.
_CLUMPING = ParameterPlan(math.log(2.0), 2.0)
_DISPERSION = ParameterPlan(math.log(0.5), 3.0)
#: In quiet years cases hardly pass on, and in an outbreak several times as often. It is the
#: saturation that slows a large wave, so this is never negative.
_OUTBREAK = ParameterPlan(0.0, 1.0, (0.0, math.inf))


class CoupledEstimate(NamedTuple):
    """Errors and covariances are those of the unscaled coefficients, and of the log dispersion."""

    theta: Floats  # (series, parameters)
    shared: Floats
    covariance: Floats  # of the shared parameters
    errors: Floats  # (series, parameters)
    spreads: Floats  # the standard deviation between series; NaN unless the parameter is shrunk
    kinds: list[str]  # a pooling, "bound" or "fixed"
    shocks: float
    loglik: float
    n_obs: int
    n_params: float  # the effective number
    converged: bool


def _usual_intercepts(design: CoupledDesign, table: CountTable) -> dict[int, Floats]:
    """For each part and series, the intercept that would give the part its usual share."""
    structure, y = design.structure, table.y
    overall, n_seen = max(float(np.nanmean(y)), _LEAST_MEAN), np.count_nonzero(~np.isnan(y), axis=1)
    means = (np.nansum(y, axis=1) + overall * design.sizes * len(y)) / (n_seen + 1.0)
    received = weight_matrix(design.links, _DECAY.centre) @ means
    inputs = {ENDEMIC: 1.0, OWN: means, SPREAD: np.maximum(received, _LEAST_MEAN * overall)}
    total = sum(_USUAL_SHARES[part] for part in structure.parts)
    intercepts = {}
    for part in structure.parts:
        intercepts[part] = np.log(_USUAL_SHARES[part] / total * means / inputs[part])
        if part in design.offset_parts:
            intercepts[part] -= np.log(design.sizes)
    return intercepts


def _plan_of_term(term: Term, intercepts: dict[int, Floats]) -> ParameterPlan:
    centre, sd = 0.0, _EFFECT_SD
    if term.kind == INTERCEPT:
        centre, sd = float(np.median(intercepts[term.part])), _INTERCEPT_SD[term.part]
    elif term.kind == WAVE:  # Seasons are smooth, so each further harmonic is smaller.
        sd = _WAVE_SD[term.part] / term.source[1] ** 2
    elif term.kind == POPULATION:  # A series' own multiple has no reason to grow with its size.
        centre, sd = term.scale * (term.part != OWN), term.scale * _EXPONENT_SD
    elif term.kind == SATURATION:
        return ParameterPlan(_SATURATION_MEAN, _SATURATION_SD, _SATURATION_BOUNDS)
    elif term.kind == OUTBREAK:
        return _OUTBREAK
    elif term.kind in OF_TOTAL:
        sd = _GROWTH_SD
    elif term.kind == YEAR_END:
        sd = _YEAR_END_SD
    elif term.kind == DRIFT:
        sd = _DRIFT_SD / term.source[0]
    elif term.kind == HOLIDAYS:  # A factor acts in full, and is undone as far as its count is read.
        is_lagged = term.source[0] != 0
        centre = _MEMORY.centre - 1.0 if is_lagged else 1.0
        sd = _EXPONENT_SD
    return ParameterPlan(centre, sd, pooling=term.pooling)


def _parameter_plans(
    design: CoupledDesign, table: CountTable, options: CoupledOptions, intercepts: dict[int, Floats]
) -> list[ParameterPlan]:
    structure, links = design.structure, design.links
    has_past = len(structure.parts) > 1
    has_decay = SPREAD in structure.parts and links is not None and links.log_distances.any()
    dispersion = _DISPERSION._replace(pooling=options.dispersion)
    if structure.least_dispersion:
        dispersion = dispersion._replace(centre=math.log1p(math.exp(dispersion.centre)))
    clumping = options.clumping if design.family == "nbinom" else 0.0
    if clumping is not None:
        clumping = math.log(clumping) if clumping else NO_CLUMPING
    plans = [
        *(_plan_of_term(term, intercepts) for term in design.terms),
        _MEMORY.held_at(options.memory if has_past else 0.0),
        _DECAY.held_at(options.decay if has_decay else 0.0),
        dispersion.held_at(0.0 if design.family == "poisson" else None),
        _CLUMPING.held_at(clumping),
    ]
    if design.zero_link is not None:
        spec = design.zero_link.spec
        share = np.mean(table.y[~np.isnan(table.y)] == 0.0)
        share = np.clip(
            share * (1.0 if spec.hurdle else _EXTRA_ZEROS), _FEWEST_ZEROS, 1.0 - _FEWEST_ZEROS
        )
        starts = np.zeros(len(spec.names))
        if spec.link == records.LOGISTIC:
            starts[0] = math.log(share / (1.0 - share))
        else:
            starts[:] = design.zero_form.start(share)
        plans += [
            ParameterPlan(start, math.inf, ends)
            for start, ends in zip(starts, spec.bounds, strict=True)
        ]
    return plans


def _with_shares(centres: Floats, structure: CoupledStructure, shares: dict[int, float]) -> Floats:
    """The priors' centres, with the intercepts that give the parts these shares of the mean."""
    theta, parts = centres.copy(), structure.parts
    usual, wanted = (
        np.array([by_part[part] for part in parts]) for by_part in (_USUAL_SHARES, shares)
    )
    intercepts_at = [at.start for at in parts.values()]
    theta[intercepts_at] += np.log(wanted / wanted.sum() * usual.sum() / usual)
    return theta


def _problem(
    design: CoupledDesign, table: CountTable, options: CoupledOptions
) -> tuple[CoupledProblem, list[ParameterPlan]]:
    intercepts = _usual_intercepts(design, table)
    plans = _parameter_plans(design, table, options, intercepts)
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
