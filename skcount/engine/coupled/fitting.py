"""A fit's rounds: the posterior mode, then the spread between series and any stand-ins."""

from typing import NamedTuple

import numpy as np

from ...kernels.records import Bools, Floats
from .likelihood import Likelihood
from .newton import CoupledOptimum, CoupledPrior, Point, maximise_posterior
from .process import CoupledProcess, cell_laws
from .shocks import Surprises, design_effect, surprises_of
from .structure import CoupledInputs, CoupledStructure, intensity

#: Before the data speak, series differ by this standard deviation on the log scale, a belief
#: that weighs as much as this many series. It keeps a few series from being pooled entirely.
USUAL_SPREAD, _PRIOR_SERIES = 0.3, 1.0
#: Early rounds stop when a step promises this much log-likelihood for each series.
_ROUGH = 0.01
#: The rounds end once no log spread moves by more than this, and no log stand-in by the second.
_SETTLED, _STAND_INS_SETTLED = 0.05, 0.01
#: Spreads that still move after so many rounds are those on which the likelihood is flat.
_MOST_ROUNDS = 15


class CoupledProblem(NamedTuple):
    structure: CoupledStructure
    rows: CoupledInputs
    sizes: Floats
    prior: CoupledPrior
    shrunk: Bools  # the local parameters whose spread is learnt
    by_time: Bools  # the shared ones that are learnt from a row's series together
    start: Point


def surprises(likelihood: Likelihood, theta: Floats) -> Surprises:
    lam, structure = intensity(likelihood.shares(theta)), likelihood.structure
    law = cell_laws(structure, theta, lam, likelihood.zero_chances(theta))
    means, variances = law.mean.reshape(lam.shape), law.variance.reshape(lam.shape)
    return surprises_of(likelihood.y, means, variances, structure.dispersions(theta, lam))


def _tempered(prior: CoupledPrior, by_time: Bools, effect: float) -> CoupledPrior:
    """The likelihood takes a row's series for independent witnesses, so the prior must weigh more.

    Otherwise a season would be fitted to the very course of the few waves that the rows hold.
    """
    return prior._replace(precision=np.where(by_time, effect, 1.0) * prior.precision)


def _learnt(prior: CoupledPrior, shrunk: Bools, peak: CoupledOptimum) -> CoupledPrior:
    """The prior with the spreads that the departures suggest, by the rule of MacKay (1992)."""
    unexplained = peak.parabola.departure_variances() * prior.local_precision
    determined = np.clip(1.0 - unexplained, 0.0, 1.0).sum(axis=0) + _PRIOR_SERIES
    squares = (peak.point.departures**2).sum(axis=0) + _PRIOR_SERIES * USUAL_SPREAD**2
    precision = np.where(shrunk, determined / squares, prior.local_precision)
    return prior._replace(local_precision=precision)


def fit_in_rounds(
    problem: CoupledProblem, tolerance: float, max_iter: int
) -> tuple[CoupledOptimum, Likelihood]:
    structure, rows, sizes, prior, shrunk, by_time, point = problem

    def stand_ins(point: Point) -> Floats:
        return CoupledProcess(structure, prior.theta(point), rows, sizes).filled(rows.y.shape[1])

    likelihood, slopes = Likelihood(structure, rows, stand_ins(point), prior.free), None
    has_gaps = bool(np.isnan(rows.y).any())
    if prior.precision[by_time].any():
        point, slopes, *_ = maximise_posterior(
            likelihood, prior, point, slopes, _ROUGH * len(sizes), max_iter
        )
        prior = _tempered(prior, by_time, design_effect(surprises(likelihood, prior.theta(point))))
    for _ in range(_MOST_ROUNDS if has_gaps or shrunk.any() else 0):
        peak = maximise_posterior(likelihood, prior, point, slopes, _ROUGH * len(sizes), max_iter)
        point, slopes, earlier = peak.point, peak.slopes, prior.local_precision[shrunk]
        prior = _learnt(prior, shrunk, peak)
        changes = 0.5 * np.abs(np.log(prior.local_precision[shrunk] / earlier))
        is_settled = changes.max(initial=0.0) < _SETTLED
        if has_gaps:
            filled = stand_ins(point)
            changes = np.abs(np.log1p(filled) - np.log1p(likelihood.filled))
            is_settled &= changes[np.isnan(rows.y)].mean() < _STAND_INS_SETTLED
            likelihood, slopes = Likelihood(structure, rows, filled, prior.free), None
        if is_settled:
            break
    peak = maximise_posterior(likelihood, prior, point, slopes, tolerance, max_iter)
    if has_gaps:  # The likelihood to report is that of the estimates' own stand-ins.
        likelihood = Likelihood(structure, rows, stand_ins(peak.point), prior.free)
    return peak, likelihood
