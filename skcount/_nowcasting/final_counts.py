"""The distribution of the final counts of the incomplete rows, and its paths."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .._data.data import fields_of
from ..kernels.records import Floats
from .calibration import at_rounds, calibration_of, case_correlation, replays_of
from .completion import Completion
from .delays import LEAST, Progress
from .estimates import OneStep, Predictor, estimate_of, response_of, whole, with_inflated_variances

#: A cap on the standard deviation of a log. A wider lognormal would owe its mean to paths that are
#: too rare to be drawn. At 2, half of it comes from the highest 2.3% already.
_LARGEST_SD = 2.0


class FinalCounts(NamedTuple):
    """The distribution of the open rows' final counts. The first four are (series, rows)."""

    reported: Floats
    means: Floats
    variances: Floats
    falls: Floats  # the mean of the downward corrections to come
    correlation: Floats  # (rows, rows), of the errors within a series
    shared: float  # that between series
    bounds: Floats  # (series, rows): the largest possible counts
    n_replays: int

    def to_state(self) -> dict[str, Any]:
        keys = (
            "reported",
            "means",
            "variances",
            "falls",
            "correlation",
            "shared",
            "bounds",
            "n_replays",
        )
        return fields_of(self, keys)

    def paths(self, n_paths: int, rng: Generator) -> Floats:
        """Draws of the final counts, as (series, rows, paths).

        Each is what is reported, plus a Poisson number of further cases, less a Poisson number of
        corrections. The variance that those leave unexplained goes into a lognormal factor on their
        means, which raises one as it lowers the other. Those factors are correlated between rows
        and between series.
        """
        falls = np.maximum(self.falls, self.reported - self.means)[:, :, None]
        rises = np.maximum((self.means - self.reported)[:, :, None] + falls, 0.0)
        moves = np.maximum(rises + falls, LEAST)
        extra_variance = np.maximum(self.variances[:, :, None] - moves, 0.0)
        sd = np.minimum(np.sqrt(np.log1p(extra_variance / moves**2)), _LARGEST_SD)
        shape = *self.means.shape, n_paths
        normal = np.sqrt(1.0 - self.shared) * rng.standard_normal(shape)
        normal += np.sqrt(self.shared) * rng.standard_normal(shape[1:])
        errors = sd * (np.linalg.cholesky(self.correlation) @ normal)
        added = rng.poisson(rises * np.exp(errors - sd**2 / 2.0))
        removed = rng.poisson(falls * np.exp(-errors - sd**2 / 2.0))
        return np.clip(self.reported[:, :, None] + added - removed, 0.0, self.bounds[:, :, None])


def final_counts(completion: Completion, predict: Predictor) -> FinalCounts:
    """Estimate the open rows, and calibrate their variances on replays of earlier rounds."""
    delays, n_open = completion.delays, completion.n_open
    replays = replays_of(delays, completion.progress, n_open)
    correlation = case_correlation(replays)
    progress = Progress(*(values[:, -n_open:] for values in completion.progress))

    def open_rows(model: OneStep) -> OneStep:
        return OneStep(*(values[:, -n_open:] for values in model))

    # The model first sees only the settled counts, and then the estimates that those lead to.
    counts = completion.settled[:, delays.triangle.start :].copy()
    model = with_inflated_variances(predict(counts))
    response = response_of(model, predict)
    provisional = estimate_of(progress, open_rows(model), response, correlation)
    counts[:, -n_open:] = whole(provisional.means)
    model = with_inflated_variances(predict(counts))
    now = estimate_of(progress, open_rows(model), response, correlation)

    past_model = OneStep(*(at_rounds(values, replays.rows) for values in model))
    then = estimate_of(replays.progress, past_model, response, correlation)
    calibration = calibration_of(replays, then)
    return FinalCounts(
        reported=progress.reported,
        means=now.means,
        variances=calibration.scales * now.variances,
        falls=progress.falls * now.means,
        correlation=calibration.correlation,
        shared=calibration.shared,
        bounds=np.nan_to_num(open_rows(model).bounds, nan=np.inf, posinf=np.inf),
        n_replays=replays.n_checked,
    )
