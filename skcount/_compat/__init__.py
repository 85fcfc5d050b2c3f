"""All that serves only the programs and saved files of earlier releases.

``estimators`` and ``tables`` serve programs written for 0.1.0, when every model had lags. One rule
covers them. Where ``AutoINGARCH`` chose a component model, and a program asks for what only a model
with lags has, the answer comes from the best model with lags, and a warning says so. ``tables``
applies it to results, and ``estimators`` to arguments. docs/compatibility.md has the cases.

The other modules load old files. ``formats`` migrates fitted states, with the help of
``old_holidays``. ``old_ensembles`` and ``pickles`` have what only old files hold, and ``modules``
keeps old module names importable.
"""
