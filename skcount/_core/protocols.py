"""What a model is: the ``Fit`` protocol, through which everything above the recursions works."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator

from .._data.data import Data
from .._data.placing import CovariateRange, Record, Rows
from .._data.roles import Block
from ..exceptions import DataWarning
from ..kernels.records import Bools, Floats, Ints
from .mixtures import Distributions, Forecast
from .randomness import ONE_STEP, Ahead

#: Flags that say why a parameter has no standard error. Summaries show them as notes.
ON_BOUND, UNIDENTIFIED, FIXED = "on a bound", "not identified", "fixed"
#: The flag of a parameter that has a variance, from which no honest interval follows.
WEAKLY_IDENTIFIED = "weakly identified"
#: The flag of a parameter that only the bootstrap gives a standard error.
BOOTSTRAP_ONLY = "bootstrap only"
_WITHOUT_VARIANCE = (ON_BOUND, UNIDENTIFIED, BOOTSTRAP_ONLY)
NO_QUASI_LIKELIHOOD = (
    "The Poisson quasi-likelihood, and so QIC, needs an INGARCH model with lags and no zero form "
    "or censoring. Use AIC or kind='sandwich'."
)
STATE_MISMATCH = "The saved parameters do not match the saved model's structure."


class Estimates(NamedTuple):
    """A fit's parameters, and totals over its series."""

    names: list[str]
    params: Floats  # (series, parameters)
    loglik: float
    n_obs: int
    n_params: float  # the free ones; under a prior, their effective number
    converged: bool
    n_iter: int = 0

    @property
    def aic(self) -> float:
        return 2.0 * self.n_params - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(max(self.n_obs, 1))) * self.n_params - 2.0 * self.loglik


class Covariance(NamedTuple):
    """The covariance of a fit's parameters, with a flag on each that has no standard error."""

    #: Conditional on the parameters that are fixed, on a bound or without a limit. It has no NaN.
    conditional: Floats
    flags: list[str]

    @property
    def matrix(self) -> Floats:
        """NaN in the rows and columns of flagged params; zero in those of fixed ones."""
        matrix = self.conditional.copy()
        unknown = [at for at, flag in enumerate(self.flags) if flag in _WITHOUT_VARIANCE]
        if unknown:
            matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        return matrix


class Change(NamedTuple):
    """A change in the covariates, with a value for each of a record's terms."""

    start: Floats
    sizes: Floats


class Responses(NamedTuple):
    """What some changes do to the mean count."""

    is_ratio: Bools  # whether each is given as a log ratio, and not as a difference
    values: Floats  # (changes, 2): on the first row, and in the long run
    #: The values at other parameters. They may be rough, but their differences are smooth.
    roughly_at: Callable[[Floats], Floats]
    baselines: Floats  # the mean count before each change


EXPOSURE = "exposure"


def season_name(period: float) -> str:
    return f"season_{period:.5g}"


class LogFactors(NamedTuple):
    """The logs of the factors by which what lies outside the counts moves some rows' means."""

    others: dict[str, Floats]  # of cycles and holidays; and of the exposure, with 0 where closed
    covariates: dict[str, Floats]  # by term, against ``Record.reference_values``
    has_zeros: bool  # whether there is a zero form, whose factor the distributions tell

    @classmethod
    def averaged(cls, parts: Sequence["LogFactors"], weights: Floats) -> "LogFactors":
        """Those of several models. One that lacks a factor has 1 for it."""
        others: dict[str, Floats] = {}
        covariates: dict[str, Floats] = {}
        for part, weight in zip(parts, weights, strict=True):
            for sums, logs in ((others, part.others), (covariates, part.covariates)):
                for name, values in logs.items():
                    sums[name] = sums.get(name, 0.0) + weight * values
        return cls(others, covariates, any(part.has_zeros for part in parts))


class Note(NamedTuple):
    """A message, and the category of warning that it deserves."""

    message: str
    category: type[Warning]


def few_nonzero_counts(n_positive: int) -> list[Note]:
    """A note if fewer than two counts are above zero, which is too few to learn from."""
    if n_positive >= 2:
        return []
    what = "only zeros" if n_positive == 0 else "only one count above zero"
    message = f"y has {what}, which says little about the model. Use more data if you can."
    return [Note(message, DataWarning)]


class Fit(Protocol):
    """Fitted parameters for a group of series, with their state after the known rows.

    A lone series is a group of one. Methods take the group's ``Data``, and some rows of each series
    in the same order, which have been checked. Results hold one series after another. A fit never
    changes.
    """

    #: Its name in saved files.
    kind: ClassVar[str]
    #: The first rows, which only supply lags and are not predicted.
    presample_rows: ClassVar[int] = 0
    #: Whether its work is done in compiled loops, so that threads can share it.
    releases_gil: ClassVar[bool] = False

    @property
    def title(self) -> str:
        """The model's structure, in words."""

    @property
    def is_legacy(self) -> bool:
        """Whether it was saved by a release whose rules differed, and keeps those."""
        return False

    @property
    def has_change_points(self) -> bool:
        return False

    def estimates(self) -> Estimates: ...

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        """Each row's distribution, given the counts ``ahead.horizon`` rows or more before it."""

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        """Forecast equally many next rows of each series. Without ``paths``, it may have none."""

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """Fresh series that start as the training series did, as (rows, paths)."""

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        """The fit after the rows that follow the known ones."""

    def refiltered(self, data: Data) -> Self:
        """The fit after all the rows of other data, at the same parameters."""

    def to_state(self) -> dict[str, Any]:
        """Plain dicts, lists, numbers, text and arrays, which its ``from_state`` takes back."""

    def take(self, series: Ints) -> Self:
        """The fit to some of its series. Only a fit to several that are not aligned is asked."""
        raise TypeError(f"A fit of the kind {self.kind!r} cannot be cut into series.")

    def joined(self, others: Sequence[Self]) -> Self:
        """The reverse of ``take``."""
        raise TypeError(f"A fit of the kind {self.kind!r} cannot be cut into series.")

    def exact_means(self, data: Data, futures: Sequence[Block]) -> Floats | None:
        """The means of a forecast, if they need no simulation."""
        return None

    def held_out(self, data: Data, rows: Sequence[Rows]) -> Distributions:
        """Known rows' one-step distributions, with seasonal indices that have not seen them."""
        return self.conditional(data, rows, ONE_STEP)

    def covariate_range(self, record: Record) -> CovariateRange:
        return CovariateRange(record.ranges)

    def weighted_members(self) -> tuple[Sequence["SeriesFit"], Floats]:
        """For one series, the models that it averages and their weights, the heaviest first."""
        raise TypeError(f"A fit of the kind {self.kind!r} is no average of models of one series.")

    def log_factors(self, data: Data, rows: Sequence[Rows]) -> LogFactors:
        """The factors of the means of some known or future rows."""
        raise TypeError(f"The mean of a fit of the kind {self.kind!r} is no product.")


class Refit(Protocol):
    """Fits a model again, to other counts on the training rows ``block``."""

    block: Block

    def __call__(self, y: Floats) -> "SeriesFit": ...


class SeriesFit(Fit, Protocol):
    """A fit that, for one series, also supports inference. An ``Ensemble`` holds these."""

    #: Whether its parameters say nothing of the level, which only earlier counts give.
    takes_level_from_counts: ClassVar[bool] = False

    @property
    def method(self) -> str: ...

    @property
    def is_penalised(self) -> bool:
        """Whether a ridge penalty pulls its covariates' effects towards zero."""
        return False

    @property
    def has_prior_effects(self) -> bool:
        """Whether a panel or a penalty settles the effects that this series' counts leave open."""
        return self.is_penalised

    @property
    def has_logistic_zeros(self) -> bool:
        """Whether the coefficients of its zero form's covariates are log odds ratios."""
        return False

    @property
    def domain(self) -> Floats:
        """The values that the parameters can take, as rows of lower and upper limits."""

    @property
    def n_lags(self) -> int:
        """The degrees of freedom that it takes from the autocorrelations of its residuals."""

    def likelihood_rows(self, record: Record) -> Bools:
        """Which training rows the likelihood covers."""

    def covariance_kind(self, kind: str | None) -> str:
        """The kind of covariance to use, if it has this one; for None, its default."""

    def covariance(self, record: Record, kind: str) -> Covariance: ...

    def remarks(self, record: Record) -> tuple[str, list[str]]:
        """What its summary adds to the usual criteria, and to the footer."""

    def refit(self, record: Record) -> Refit: ...

    def at_estimates_of(self, refits: Sequence[Any], record: Record) -> Sequence["SeriesFit"]:
        """This model of all the known rows, at the estimates of each usable refit."""

    def at_draws(self, record: Record, draws: Sequence[Floats]) -> Fit:
        """The equal mixture of this model at several params, filtered over the record's rows."""

    def with_covariates(self, record: Record, names: Collection[str]) -> "SeriesFit":
        """This model, fitted again if it holds any of these terms' coefficients at 0."""
        return self

    def admissible(self, record: Record) -> Callable[[Floats], bool]:
        """A test of whether params within the ``domain`` could have been its estimate."""
        return lambda params: True

    def responses(self, record: Record, changes: Sequence[Change]) -> Responses | None:
        """What each change does to the mean.

        None says that each multiplies the mean by exp(coefficients @ sizes), at once and in the
        long run.
        """
        return None
