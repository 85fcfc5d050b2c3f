"""Names for the kinds of argument that public functions take."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

#: One series, or for a panel several: pandas, polars, an array or a list. NaN or None is missing.
Counts: TypeAlias = pd.Series | pd.DataFrame | ArrayLike | Sequence[float | None]
#: A row for each count: a pandas or polars frame, or a 2-d array.
Covariates: TypeAlias = pd.DataFrame | ArrayLike
#: A scalar, or a value for each row of a distribution. A Series is aligned by label.
PerRow: TypeAlias = pd.Series | ArrayLike
#: One label, of a column or of a row, or several.
Labels: TypeAlias = Hashable | Sequence[Hashable]
#: How series are summed: all, by one or more levels of their labels, or by a group for each.
Grouping: TypeAlias = Labels | Mapping[Hashable, Hashable] | pd.Series | None
#: A period in rows, several, or the number of harmonics of each.
Seasonality: TypeAlias = float | Sequence[float] | Mapping[float, int]
#: What scikit-learn and NumPy take as a ``random_state``. None draws a fresh seed.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
#: A count model, or a pipeline or search that ends in one.
Estimator: TypeAlias = BaseEstimator
