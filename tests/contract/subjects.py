"""A subject is a feature's model inside some wrappers, with the data in the form that it takes."""

import copy
from functools import cached_property

from sklearn.base import clone

from skcount import Panel

from .features import TRAINING
from .wrappers import PANEL, Counts


class Subject:
    """``wrappers`` go from the outside in. Without any, it is the plain model."""

    def __init__(self, feature, wrappers, many):
        self.feature, self.wrappers, self.many = feature, wrappers, many
        self.calls = next((wrapper.calls for wrapper in wrappers if wrapper.calls), Counts())
        self.X, self.y = feature.X, feature.y
        for wrapper in wrappers if self.X is not None else ():
            self.X = wrapper.disguise(self.X)
        if not many:
            self.y = self.y[["a"]] if PANEL in wrappers else self.y["a"]
        elif wrappers:  # So every cell also shows that the order of the series does not matter.
            self.y = self.y.iloc[:, ::-1]

    def estimator(self):
        estimator = clone(self.feature.estimator)
        is_taken = self.feature.needs_many or any(wrapper.takes_many for wrapper in self.wrappers)
        if self.many and not is_taken:
            estimator = Panel(estimator)
        for wrapper in reversed(self.wrappers):
            estimator = wrapper.wrap(estimator)
        return estimator

    def rows(self, start, stop=None):
        """X and y, counted from the end of the training rows."""
        part = slice(TRAINING + start, None if stop is None else TRAINING + stop)
        return None if self.X is None else self.X[part], self.y[part]

    def fit(self, estimator):
        return self.calls.fit(estimator, *self.rows(-TRAINING, 0))

    @cached_property
    def _fitted(self):
        return self.fit(self.estimator())

    def fitted(self):
        """A copy of the one fit that all tools share."""
        return copy.deepcopy(self._fitted)

    def means(self, model, start, h=1):
        """The forecast of a model that knows the rows before ``start``."""
        return self.calls.means(model, *self.rows(start, start + h))
