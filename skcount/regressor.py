"""Any scikit-learn regressor as a count model."""

from collections.abc import Sequence
from typing import NoReturn

from sklearn.base import is_classifier

from . import _limits as limits
from ._arguments import read_lags
from ._core.ensemble import Ensemble
from ._core.protocols import Note, few_nonzero_counts
from ._data.data import Data
from ._data.placing import Record
from ._estimator import Inspectable
from ._pipelines import is_forecaster
from ._regressor_fit import RegressorFit, RegressorSettings
from ._typing import Estimator, Seed
from .base import CountEstimator
from .kernels.families import FAMILIES

_NEEDING_A_LIKELIHOOD = {"n_params_", "aic_", "bic_"}


class CountRegressor(CountEstimator):
    """Any scikit-learn regressor as a count model, so that proper scores can compare it with ours.

    The regressor predicts the mean from X and the lagged counts, and a family of count
    distributions is put around that mean.

    Parameters
    ----------
    regressor : scikit-learn regressor or pipeline
        It sees a frame with X's columns, in which categories are dummies, and then a column
        ``lag_<k>`` for each lag. It should predict means, as with a squared or a Poisson loss.
    lags : int or sequence of int, default ()
        The past counts that the regressor sees: an order, where 2 means lags 1 and 2, or the lags
        themselves. By default it sees none.
    family : str, default "nbinom"
        "poisson", "nbinom", "nbinom1", "genpoisson" or "doublepoisson", as for :class:`INGARCH`.
    random_state : int, Generator or None, default 0
        Seeds forecasts beyond one step. The regressor has its own.

    Attributes
    ----------
    regressor_ : estimator
        The copy of the regressor that is fitted to all the training rows.
    params_ : Series
        The family's dispersion, if it has one.
    n_obs_ : int
        The number of counts in the fit.

    See Also
    --------
    skcount.forecasting.CountIntervals : The same for an sktime forecaster.

    Notes
    -----
    A flexible regressor fits its training rows too closely, so the dispersion is estimated from
    predictions of rows that it had not seen. Those are the later half of the rows, in five
    expanding windows. The regressor is then fitted to all the rows whose lagged counts are
    observed. Scores of those training rows flatter it, so evaluate it on later ones.

    Forecasts feed simulated counts back as lags. Those are capped at twice the largest known count,
    so that no regressor explodes. A missing count that a later row reads is replaced by its mean,
    and counts before the first row by the training mean. A predicted mean is at least 0.5 / n for n
    training rows, so that no count is impossible.

    It has no standard errors or information criteria, and is stored by pickle and not by ``save``.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from skcount import INGARCH, CountRegressor
    >>> y = INGARCH(1, 0, fixed={"intercept": 2, "obs_1": 0.5}).simulate(5000, random_state=0)[0]
    >>> model = CountRegressor(LinearRegression(), lags=1).fit(y=y)
    >>> model.regressor_.coef_.round(1).tolist()
    [0.5]
    >>> print(model.forecast(9).mean().round().iloc[-1])
    4.0
    """

    _shown = ("params_", "n_obs_", "feature_names_in_")
    #: Fewer than the usual 3,000, since the regressor must predict each step of each path.
    _default_paths = 1000

    def __init__(
        self,
        regressor: Estimator,
        *,
        lags: int | Sequence[int] = (),
        family: str = "nbinom",
        random_state: Seed = 0,
    ) -> None:
        self.regressor = regressor
        self.lags = lags
        self.family = family
        self.random_state = random_state

    def _settings(self) -> RegressorSettings:
        regressor = self.regressor
        is_other_kind = isinstance(regressor, Inspectable) or is_forecaster(regressor)
        is_estimator = hasattr(regressor, "__sklearn_tags__") and hasattr(regressor, "predict")
        if (
            is_other_kind
            or isinstance(regressor, type)
            or not is_estimator
            or is_classifier(regressor)
        ):
            raise ValueError(
                f"regressor is {regressor!r}. Give a scikit-learn regressor, such as "
                "PoissonRegressor(). A skcount model needs no wrapper, and an sktime forecaster "
                "goes into skcount.forecasting.CountIntervals."
            )
        lags = read_lags("lags", self.lags, limits.MAX_LAG)
        return RegressorSettings(regressor, lags, limits.choice("family", self.family, FAMILIES))

    def _fit_record(self, settings: RegressorSettings, record: Record) -> list[Note]:
        fit = RegressorFit.fitted(settings, record)
        self._data, self._fit = Data.of(record), Ensemble((fit,))
        return few_nonzero_counts(int((record.training.y > 0.0).sum()))

    def _unlisted(self) -> set[str]:
        return super()._unlisted() | _NEEDING_A_LIKELIHOOD

    def _no_criterion(self) -> NoReturn:
        """Not available, since a regressor has no known number of parameters."""
        raise AttributeError("A CountRegressor has no number of parameters, and so no criteria.")

    n_params_ = aic_ = bic_ = property(_no_criterion)

    @property
    def regressor_(self) -> Estimator:
        """The copy of the regressor that is fitted to all the training rows."""
        leader = self._fitted.leader
        assert isinstance(leader, RegressorFit)
        return leader.regressor
