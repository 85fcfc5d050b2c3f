"""The models with lags: INGARCH and INAR.

The modules share this notation. For the count y_t of row t, an INGARCH model is::

    nu_t = intercept + sum_i obs_i z_{t-i} + sum_j mean_j mu_{t-j} + covariates' terms
    P(y_t = k) = w_t [k = 0] + (1 - w_t) f(k; lam_t, d)

nu, lam
    The linear predictor, and the intensity. Under the identity link lam_t = c_t nu_t, and under the
    log link lam_t = c_t exp(nu_t).
c
    The *factor*, which is the relative exposure times the effect of any scale covariates.
z
    A past count on the predictor's scale: y / c under the identity link, and log(y / c + 1) under
    the log link.
mu
    What a row feeds back to later ones. It is the predictor without its external covariates, as
    ``kernels.links.fed_back`` transforms it. The ``mean`` coefficients are called the *feedback*.
w, f, d
    The probability of an extra zero, the family's pmf, and its dispersion. Under a hurdle, f is
    truncated at zero.
pad
    The longest lag, or the longest run of zeros that the zero form reads, and at least 1. The
    arrays of the recursion start with this many pre-sample columns.
state
    The last ``pad`` values of z and of mu, as (2, pad).
params, theta
    The parameters as users see them, and in the solver's coordinates. See ``parameters.Layout``.
held
    A vector like params, with the values of the fixed parameters and NaN for the free ones.

An INAR count is instead the binomial survivors of its lagged counts, plus arrivals. Its ``obs``
coefficients are the thinning probabilities, and lam, w and d describe the arrivals.

To follow a fit, read ``design``, ``fit_and_check``, ``estimation``, ``multistart``, ``likelihood``
and ``passes``, in that order. To follow a prediction, read ``fitted``, ``process`` and
``particle_filter``.
"""
