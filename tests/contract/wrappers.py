"""The wrappers of the contract. Each holds one member, and so must answer as that does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcount import CountEnsemble, Nowcaster, Panel
from skcount._estimator import CountModel
from skcount._pipelines import fit_any, unwrap
from skcount.forecasting import CountForecaster, LogScore
from skcount.metrics import count_scorer
from skcount.model_selection import search_counts


def by_series(values):
    """Results in any layout, as one Series by (series, time). A lone series is "a"."""
    if isinstance(values, pd.DataFrame):
        values = values.iloc[:, 0] if values.index.nlevels > 1 else values.unstack()
    if values.index.nlevels == 1:
        values = pd.concat({"a": values})
    return values.sort_index().rename_axis([None, None]).rename(None)


class Counts:
    """How to call a model of counts, or a pipeline or search that ends in one."""

    #: How many of the later rows ``score`` is given.
    n_scored = 6

    def given(self, y):
        return y

    def fit(self, model, X, y):
        if isinstance(model, GridSearchCV):
            return search_counts(model.estimator, {}, X, self.given(y), cv=model.cv)
        return fit_any(model, X, self.given(y))

    def score(self, model, X, y):
        return model.score(self.or_index(model, X, y.index), self.given(y))

    def means(self, model, X, y):
        """The forecast of the next rows. y only tells their labels."""
        if not isinstance(model, CountModel):
            means = model.predict(self.or_index(model, X, y.index))
            return by_series(pd.Series(means, y.index) if np.ndim(means) == 1 else means)
        return by_series(model.forecast(len(y), X).mean())

    def update(self, model, X, y):
        """Pipelines and searches have no update, so their model is given what it would see."""
        inner, X = unwrap(model, X, (CountModel, Nowcaster))
        inner.update(X, self.given(y))

    def or_index(self, model, X, times):
        return pd.DataFrame(index=times) if X is None and not isinstance(model, CountModel) else X


class Reports(Counts):
    """The same for a Nowcaster. Every count is reported on its own day, so none is in doubt."""

    n_scored = 1

    def given(self, y):
        table = (y if y.ndim == 1 else y.unstack()).rename("y").reset_index()
        return table.assign(reported=table["ds"])

    def score(self, model, X, y):
        """The next row's score. A Nowcaster averages it with the latest row's, so undo that."""
        nowcaster = unwrap(model, ends=Nowcaster)[0]
        latest = nowcaster.nowcast().logpmf(np.ravel(nowcaster.reported_[-1:])).mean()
        return 2 * super().score(model, X, y) - latest

    def means(self, model, X, y):
        inner, X = unwrap(model, X, Nowcaster)
        return by_series(inner.forecast(len(y), X).mean())


class Sktime(Counts):
    """The same for a forecaster, which takes several series by (series, time)."""

    n_scored = 1

    def given(self, y):
        is_many = y.ndim == 2 and y.shape[1] > 1
        return y.unstack().to_frame("y") if is_many else y

    def for_rows(self, X, y):
        """X with the rows of y."""
        return None if X is None else X.loc[y.index.get_level_values(-1)].set_axis(y.index)

    def fit(self, model, X, y):
        if isinstance(model, GridSearchCV):
            return super().fit(model, X, y)
        y = self.given(y)
        return model.fit(y, self.for_rows(X, y))

    def score(self, model, X, y):
        y = self.given(y[:1])
        return -LogScore()(y, model.predict_proba([1], self.for_rows(X, y)))

    def means(self, model, X, y):
        steps = np.arange(1, len(y) + 1)
        return by_series(model.predict(steps, self.for_rows(X, self.given(y))))

    def update(self, model, X, y):
        y = self.given(y)
        model.update(y, self.for_rows(X, y), update_params=False)


class Wrapper(NamedTuple):
    name: str
    wrap: Callable
    #: Whether it takes several series, if its member is a model of one.
    takes_many: bool = False
    #: How to call it; None if as its member.
    calls: Counts | None = None
    #: What it must be given, for its member to see X.
    disguise: Callable = lambda X: X


def reveal(X):
    return -X.rename(columns=lambda name: name.removeprefix("minus "))


def disguise(X):
    """Nothing can be read from this without the pipeline's transformer."""
    return -X.add_prefix("minus ")


def search(estimator):
    """Of one candidate."""
    folds = TimeSeriesSplit(2, test_size=5)
    return GridSearchCV(estimator, {}, scoring=count_scorer(), cv=folds, error_score="raise")


PLAIN = Wrapper("none", lambda estimator: estimator)
PANEL = Wrapper("Panel", lambda estimator: Panel(estimator, share=False), True, Counts())
WRAPPERS = [
    PLAIN,
    PANEL,
    Wrapper("CountEnsemble", lambda member: CountEnsemble([("only", member)]), True, Counts()),
    Wrapper("Nowcaster", lambda estimator: Nowcaster(estimator, max_delay=1), True, Reports()),
    Wrapper(
        "Pipeline", lambda last: make_pipeline(FunctionTransformer(reveal), last), disguise=disguise
    ),
    Wrapper("GridSearchCV", search),
    Wrapper("CountForecaster", CountForecaster, True, Sktime()),
]
