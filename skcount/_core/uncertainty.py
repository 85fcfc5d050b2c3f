"""What the counts leave open about a fit's parameters, for quantities that follow from them."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from scipy.stats import qmc

from .._data.counts import first_labels
from .._data.placing import Record
from ..exceptions import ModelWarning, warn
from ..kernels.records import Floats
from .protocols import FIXED, UNIDENTIFIED, Covariance, SeriesFit

#: How the names of covariates' parameters begin.
IN_MEAN, IN_ZEROS = "x_", "zero_x_"
#: At unit scale, a variance or a sum of squares below this is rounding. It lies well above a
#: float's 1e-16, since errors build up in a cross product and its eigenvalues.
_ROUNDING = 1e-11
#: A change depends on a direction that the training rows never took if more than this share of it
#: lies along that direction. Any real share should count, so this need only lie above the errors of
#: the eigenvectors.
_INVOLVED = 1e-5
#: For each draw that is wanted, so many are made, since some are impossible or unstable. That is
#: enough while one in eight is admitted. Otherwise fewer are returned.
_SPARE_DRAWS = 8


def analytic_covariance(member: SeriesFit, record: Record, kind: str | None) -> Covariance:
    """The covariance of a kind. For "bootstrap" it is the default, which still has the flags."""
    return member.covariance(record, member.covariance_kind(None if kind == "bootstrap" else kind))


def covariance_root(covariance: Covariance) -> Floats:
    """A square root R of the covariance, with R'R equal to it, as (directions, parameters).

    Its rows are independent directions of one standard error each. Directions with no variance are
    left out.
    """
    matrix = covariance.conditional
    errors = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    scales = np.where(errors > 0.0, errors, 1.0)  # Parameters differ in size by many powers of 10.
    eigenvalues, directions = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = np.flatnonzero(eigenvalues > _ROUNDING)[::-1]
    return (directions[:, kept] * np.sqrt(eigenvalues[kept])).T * errors


def normal_draws(
    member: SeriesFit, record: Record, covariance: Covariance, n: int, rng: Generator
) -> list[Floats]:
    """Up to n parameter vectors from the estimate's normal approximation that the model admits.

    They come from a scrambled Sobol sequence, so that even a few of them have about the right
    variance.
    """
    estimate, root = member.estimates().params[0], covariance_root(covariance)
    if not root.size:
        return [estimate]
    uniform = qmc.Sobol(len(root), seed=rng).random_base2(math.ceil(math.log2(_SPARE_DRAWS * n)))
    draws = estimate + ndtri(np.clip(uniform, _ROUNDING, 1.0 - _ROUNDING)) @ root
    # Among many parameters near their bounds, few draws keep all. Those are then cut back.
    within = np.clip(draws, *member.domain)
    within = within[np.argsort((within != draws).sum(axis=1), kind="stable")]
    admitted: Iterator[Floats] = filter(member.admissible(record), within)
    return list(islice(admitted, n)) or [estimate]


def warn_if_penalised(member: SeriesFit) -> None:
    if member.is_penalised:
        warn(
            "The ridge penalty pulls effects and their intervals towards none, so those may "
            "miss. To report an effect, fit with alpha=0.",
            ModelWarning,
        )


def _estimated_terms(
    member: SeriesFit, record: Record, covariance: Covariance, prefix: str
) -> dict[int, str]:
    """The flag of each term whose effect rests on this series' counts alone, by its position.

    ``prefix`` picks the mean or the zero form. Terms that are fixed at a value other than 0 are
    left out, and so are those that a prior settles.
    """
    estimates, roles, flags = member.estimates(), record.roles, {}
    position = {name: at for at, name in enumerate(estimates.names)}
    for term in roles.mean if prefix == IN_MEAN else range(len(roles.names)):
        if (at := position.get(prefix + roles.names[term])) is None:
            continue
        is_fixed = covariance.flags[at] == FIXED
        is_given = is_fixed and estimates.params[0, at] != 0.0
        is_borrowed = member.has_prior_effects and prefix == IN_MEAN and not is_fixed
        if not (is_given or is_borrowed):
            flags[term] = covariance.flags[at]
    return flags


def check_identified(
    member: SeriesFit, record: Record, covariance: Covariance, changes: Floats
) -> None:
    """Refuse changes in the covariates, as (changes, terms), whose effect the fit cannot tell."""
    names = record.roles.names
    observed = record.training.x[~np.isnan(record.roles.open_counts(record.training))]
    for prefix in (IN_MEAN, IN_ZEROS):
        flags = _estimated_terms(member, record, covariance, prefix)
        terms = list(flags)
        if lost := [names[terms[i]] for i in _unseen(observed[:, terms], changes[:, terms])]:
            raise ValueError(
                f"The effect of {first_labels(lost)} is not identified: where there are training "
                "counts, it is constant, or repeats what other columns hold. Drop such a column, "
                "or fit to rows in which it varies."
            )
        if lost := [names[term] for term, flag in flags.items() if flag == UNIDENTIFIED]:
            raise ValueError(
                f"The effect of {first_labels(lost)} is not identified: the likelihood has no "
                "clear peak in it, as when all the counts that it marks are zero. See summary(), "
                "and use a smaller model. For a counterfactual, you can also fit to the rows "
                "before the start, and update with the rest."
            )


def _unseen(x: Floats, changes: Floats) -> list[int]:
    """The columns of x that are involved in any change whose effect its rows cannot show.

    ``x`` is (rows, terms) and ``changes`` (changes, terms). The rows cannot show a change that has
    a part in the null space of the centred x: a direction in which they never vary.
    """
    if not x.shape[1]:
        return []
    is_constant = np.ptp(x, axis=0) == 0.0 if len(x) else np.ones(x.shape[1], dtype=bool)
    centred = np.where(is_constant, 0.0, x - x.sum(axis=0) / max(len(x), 1))
    scales = np.where(is_constant, 1.0, np.sqrt((centred**2).sum(axis=0)))
    eigenvalues, directions = np.linalg.eigh(centred.T @ centred / np.outer(scales, scales))
    flat, moves = directions[:, eigenvalues < _ROUNDING], changes / scales
    along_flat = np.abs(moves @ flat @ flat.T)
    is_involved = along_flat > _INVOLVED * np.abs(moves).max(axis=1, keepdims=True) + _ROUNDING
    return list(np.flatnonzero(is_involved.any(axis=0)))
