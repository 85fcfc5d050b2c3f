"""All that serves only programs written for 0.1.0, when every model had lags.

One rule covers them. Where ``AutoINGARCH`` chose a component model, and a program asks for what
only a model with lags has, the answer comes from the best model with lags, and a warning says so.
``tables`` applies it to results, and ``estimators`` to arguments. docs/upgrading.md lists what is
left over.
"""
