"""Counts, covariates, calendars and tables; the only rules for placing rows in time.

The modules share these words.

- A *label* is the date, period or integer by which the user's index names a row.
- A *position* is the number of a row on its series' ``Axis``. The first training row is at 0.
- *Bare* rows came without labels, as an array does.
- A *blank* is a count or cell that is NaN. An *absent* row is not in the table at all.
- A *term* is a column of the matrix of covariates. A categorical column of X gives several.
- A *key* is the name of a series in a panel.
- ``owner`` is the name of the estimator, for messages.

Start with ``axis``, ``roles`` and ``placing``, which read one series. ``inputs`` cuts a table into
series, and ``updating`` adds the rules of ``update``.

The thresholds of the warnings were set by hand, unless a comment gives a derivation.
docs/accuracy.md reports how often some of them give false alarms.
"""
