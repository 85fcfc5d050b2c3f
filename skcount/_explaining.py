"""The methods that say what a fitted model means. They delegate to its fitted state."""

from typing import Any

import pandas as pd

from ._core import decomposition, effects
from ._core.counterfactual_paths import counterfactual
from ._estimator import fitted_model
from ._typing import Counts, Covariates, Seed
from .counterfactuals import Counterfactual


class Explains:
    """The methods that explain a fit, which estimators of one series and panels share."""

    def effects(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """What one more unit of each covariate does to the mean count, at once and in the long run.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        kind : str, optional
            How to estimate the uncertainty, as for :meth:`INGARCH.covariance`. Intervals are by the
            delta method, on the log scale for ratios. They are bootstrap percentile intervals
            instead under "bootstrap", and under any kind for an estimate on a bound.

        Returns
        -------
        DataFrame
            A row for each covariate's parameter, named as in ``params_``; for a panel, for each
            series and parameter. The columns are these.

            - ``measure``: "rate ratio", "added count" or, in the zero form, "odds ratio".
            - ``effect``, ``lower``, ``upper``: the immediate effect of one more unit, on the row in
              which it occurs, and its interval.
            - ``long_run``, ``long_run_lower``, ``long_run_upper``: the effect of one more unit that
              lasts, once it has worked through the lags, and its interval.
            - ``baseline``: the mean count at which the effects are given. The column is there only
              if they depend on the level. It is the mean that the model settles at, over all
              seasons, with the exposure and the covariates at their training means; but a dummy
              goes from 0 to 1.

        Raises
        ------
        ValueError
            If the model has no covariate, or the training rows do not identify an effect.

        Notes
        -----
        A covariate that is both in the mean and in the zero form has a row for each role. Each row
        gives the effect through that role, with the other held constant. Where the mean is not
        linear in past counts, the long-run effect has no formula, and is simulated to within 1% of
        its size. An INAR with persistent zeros is taken to be outside a run of zeros.

        For :class:`~skcount.AutoINGARCH`, the effect is an average over the models that its
        forecasts average, and the interval includes the differences between them. If the search
        dropped a covariate from one of them, that model is fitted again with the covariate, to give
        its effect. So the effect need not match the coefficient in ``params_``.

        Examples
        --------
        >>> import pandas as pd
        >>> from skcount import INGARCH
        >>> X = pd.DataFrame({"fair": [0, 1, 0, 1]})
        >>> fixed = {"intercept": 2, "obs_1": 0.5, "x_fair": 3}
        >>> model = INGARCH(1, 0, effect="internal", fixed=fixed).fit(X, [4, 8, 6, 7])
        >>> model.effects()[["measure", "effect", "long_run", "baseline"]].round(6)
                    measure  effect  long_run  baseline
        x_fair  added count     3.0       6.0       4.0
        """
        return effects.effects(fitted_model(self), level, kind)

    def counterfactual(
        self,
        X: Covariates | None,
        start: Any,
        n_paths: int | None = None,
        random_state: Seed = None,
        *,
        kind: str | None = None,
    ) -> Counterfactual:
        """What the known counts from ``start`` on would have been, had the covariates been X.

        It is a forecast from the counts before ``start``, which includes the uncertainty of the
        parameters. Its ``impact`` compares it with what was observed.

        Parameters
        ----------
        X : DataFrame, array or None
            The covariates as they would have been. A frame has the labels of the rows from
            ``start`` on, and its earlier rows are passed over. An array has those rows, or all the
            known ones.
        start : label
            The first row to forecast.
        n_paths : int, optional
            The number of simulated paths; 4,000 by default, and fewer for large panels.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.
        kind : str, optional
            As for :meth:`INGARCH.covariance`. Parameters are drawn from a normal distribution with
            that covariance, within their bounds and the stable region; or they are bootstrap
            estimates.

        Returns
        -------
        Counterfactual
            A forecast of the rows from ``start`` on, together with their observed counts.

        Raises
        ------
        ValueError
            If ``start`` is not a known row, if X does not cover the rows from there on, or if the
            training rows do not identify the effect of X's values.

        Notes
        -----
        The parameters are not estimated again. If the training rows include a change that no
        covariate describes, the estimates have absorbed some of it. So either a covariate must
        describe what happened at ``start``, or the model must be fitted to the earlier rows and
        given the rest by ``update``.

        Examples
        --------
        >>> import pandas as pd
        >>> from skcount import INGARCH
        >>> X = pd.DataFrame({"law": [0] * 40 + [1] * 10})
        >>> model = INGARCH(0, 0).fit(X, [20] * 40 + [15] * 10)
        >>> without_law = model.counterfactual(X.assign(law=0), start=40)
        >>> ratio = without_law.impact()["estimate"].iloc[-1]
        >>> print(round(ratio, 2))
        0.75
        """
        return counterfactual(fitted_model(self), X, start, n_paths, random_state, kind)

    def decompose(
        self, X: Covariates | None = None, y: Counts | None = None, *, h: int | None = None
    ) -> pd.DataFrame:
        """Split each row's mean into a level and the factors that multiply it.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``, whose means are then split. By default, the training rows.
        h : int, optional
            Split the means of ``forecast(h, X)`` instead.

        Returns
        -------
        DataFrame
            A row for each row of the data or the forecast. The column ``count`` has the observed
            count. The other columns are these, as far as the model has them, and their product is
            the mean.

            - ``level``: what the earlier counts and any trend give, in counts.
            - ``season_<period>``, ``holidays`` and ``working_days``.
            - A factor named for each column of X in the mean. It is 1 where a dummy is 0, at the
              first of some categories, and at any other covariate's training mean.
            - ``exposure``: the exposure divided by its training mean. It is 0 in a closed row.
            - ``zeros``: the mean divided by what it would be without the zero form.

        Notes
        -----
        A factor is the immediate effect on its row. What the lags hand on to later rows is part of
        the level of those rows. Covariates that add to the mean have no separate factors, so the
        factor that they make together is divided among them by the sizes of their terms. Where
        models are averaged, a factor is the weighted geometric mean of theirs.

        Examples
        --------
        >>> import pandas as pd
        >>> from skcount import INGARCH
        >>> model = INGARCH(0, 0).fit(pd.DataFrame({"sale": [0, 1, 0, 1]}), [4, 14, 6, 16])
        >>> model.decompose(pd.DataFrame({"sale": [0, 1]}, [4, 5]), h=2).round(3)
           count  level  sale
        4    NaN    5.0   1.0
        5    NaN    5.0   3.0
        """
        return decomposition.decompose(fitted_model(self), X, y, h)
