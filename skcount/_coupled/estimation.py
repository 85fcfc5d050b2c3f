"""A coupled model's starts and priors, and its estimation by rounds of empirical Bayes.

Each round finds the posterior mode, and then learns from it the variances of the random effects and
the values that missing counts feed back. ``fit_in_rounds`` has the steps.

The priors are normal, and act on theta, in which the terms are scaled. Their constants were set by
hand. docs/accuracy.md names the data on which the defaults were chosen.
"""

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


#: The share of the mean that each part has at its prior's centre. The mean of many other series is
#: so smooth that it can pass for an endemic component. So the neighbourhood component is taken to
#: be small unless the counts show otherwise.
_USUAL_SHARES = {ENDEMIC: 0.48, OWN: 0.5, SPREAD: 0.02}
#: The shares at the two starts, of which one is mostly epidemic and one almost wholly endemic. The
#: parts can trade a season or a trend between them, so the posterior may have a mode near each.
_START_SHARES = {ENDEMIC: 0.25, OWN: 0.5, SPREAD: 0.25}, {ENDEMIC: 0.95, OWN: 0.03, SPREAD: 0.02}
#: Standard deviations of the priors on intercepts and on first harmonics, on the log scale. An
#: endemic part may be all but absent, or swing tenfold over a season. The other factors multiply
#: the past, and cannot stray far from 1 for long.
_INTERCEPT_SD = {ENDEMIC: 3.0, OWN: 1.5, SPREAD: 2.0}
_WAVE_SD = {ENDEMIC: 1.0, OWN: 0.5, SPREAD: 0.5}
#: The same for the effect of one standard deviation of a covariate, which is then likely to be
#: within a factor of e. And for a power of the population or of a holiday's factor, which is then
#: likely to be within 1 of its centre.
_EFFECT_SD, _EXPONENT_SD = 0.5, 0.5
#: The same for the growth terms. One step ahead, nearly all of a wave's pace carries on. Several
#: steps ahead that overshoots, and this prior did best on earlier seasons.
_GROWTH_SD = 0.25
#: Waves slow as they grow large, for people become immune and wary. A stronger effect would have
#: every fall rebound, and the prior is tight since one wave with its turn would suggest one.
_SATURATION_MEAN, _SATURATION_SD, _SATURATION_BOUNDS = -0.1, 0.03, (-0.2, 0.0)
#: The turn of the year changes a week's multiple by about a tenth. Few years show it, and a freer
#: effect would learn the course of their waves.
_YEAR_END_SD = 0.1
#: The prior standard deviation of a drift's linear term, which runs from -1 to 1 over the training
#: rows. So the level may well change by a factor of about 1.8. Terms of higher degree get less, as
#: in a random walk.
_DRIFT_SD = 0.3
#: These replace ``_SETTLED`` and ``_MOST_ROUNDS`` without priors. The standard deviations are then
#: reported as the maximum of the marginal likelihood, and so must be found to several digits.
_CONVERGED, _MOST_PLAIN_ROUNDS = 1e-4, 200
#: Without priors a random effect's standard deviation can tend to 0, and its precision to infinity.
#: It stops here, where series differ by 0.1%.
_LEAST_RANDOM_SD = 1e-3
#: Keeps a start's logs finite where there is no case. Only its order of magnitude matters.
_LEAST_MEAN = 1e-3
#: Zero inflation starts by explaining this share of the zeros, a guess that leaves most of them to
#: the family. The start keeps ``_FEWEST_ZEROS`` away from 0 and 1, where its logit would be
#: infinite.
_EXTRA_ZEROS, _FEWEST_ZEROS = 0.2, 0.01


class CoupledOptions(NamedTuple):
    """The estimator's checked arguments. A memory, decay or clumping of None is estimated."""

    memory: float | None
    decay: float | None
    clumping: float | None
    dispersion: str
    priors: bool
    shared_shocks: bool
    tol: float
    max_iter: int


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


class ParameterPlan(NamedTuple):
    """A parameter's normal prior, whose centre is also its start, and how it is estimated."""

    centre: float
    sd: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    pooling: str = "shared"
    is_free: bool = True

    def held_at(self, value: float | None) -> "ParameterPlan":
        return self if value is None else ParameterPlan(value, self.sd, is_free=False)


#: A long memory makes any part a slow level, and needs evidence, so the prior favours the last row
#: or two. Beyond 0.98, the past is a constant, which the endemic part already has.
_MEMORY = ParameterPlan(0.3, 0.15, (0.0, 0.98))
#: Published decays lie between 1 and 6. At 30 only the nearest series count.
_DECAY = ParameterPlan(2.0, 1.5, (0.0, 30.0))
#: A prior on the log. Cases come in clumps of a few, and in rare data of hundreds.
_CLUMPING = ParameterPlan(math.log(2.0), 2.0)
#: A prior on the log, so wide that its centre hardly matters: two standard deviations are a factor
#: of 400.
_DISPERSION = ParameterPlan(math.log(0.5), 3.0)
#: In quiet years cases hardly pass on, and in an outbreak several times as often, which is a log of
#: about 1. It is the saturation that slows a large wave, so this is never negative.
_OUTBREAK = ParameterPlan(0.0, 1.0, (0.0, math.inf))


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


def _usual_intercepts(design: CoupledDesign, table: CountTable) -> dict[int, Floats]:
    """By part, each series' intercept that would give the part its usual share of the mean."""
    structure, y = design.structure, table.y
    overall, n_seen = max(float(np.nanmean(y)), _LEAST_MEAN), np.count_nonzero(~np.isnan(y), axis=1)
    # Each series gets one more count, in proportion to its size, so that no mean is 0.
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
    """The prior of a term's coefficient, by its kind."""
    centre, sd = 0.0, _EFFECT_SD
    if term.kind == INTERCEPT:
        centre, sd = float(np.median(intercepts[term.part])), _INTERCEPT_SD[term.part]
    elif term.kind == WAVE:  # Seasons are smooth, so each further harmonic is smaller.
        sd = _WAVE_SD[term.part] / term.source[1] ** 2
    elif term.kind == POPULATION:  # The autoregressive factor has no reason to grow with size.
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
    elif term.kind == HOLIDAYS:
        # A holiday's factor is expected to act in full, with the power 1. In the next row it is
        # undone, as far as the holiday's count enters the past: that count has the weight 1 -
        # memory.
        is_lagged = term.source[0] != 0
        centre = _MEMORY.centre - 1.0 if is_lagged else 1.0
        sd = _EXPONENT_SD
    return ParameterPlan(centre, sd, pooling=term.pooling)


def _parameter_plans(
    design: CoupledDesign, table: CountTable, options: CoupledOptions, intercepts: dict[int, Floats]
) -> list[ParameterPlan]:
    """A plan for each parameter, in the order of theta.

    Theta always has a memory, a decay, a dispersion and a clumping. Those that this model has no
    use for are held where they do nothing. The zero form's parameters have flat priors.
    """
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
    """The first prior and the starts, with the plans that they come from.

    A fixed effect is a departure from a shared value that is held at the prior's centre. A random
    effect departs from one that is estimated.
    """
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
