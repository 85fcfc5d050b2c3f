"""The component model: a weighted average of exponential smoothers, with seasonal indices.

``kernels/smoothing`` has the recursion and its notation. A fit goes through these steps, for a
panel or for one series.

1. ``shared_by_panel.learn_pool`` learns what the series share. That is a ``PanelFrame`` of cycles
   and covariates, the panel's seasonal indices (``shared_indices``), and the priors
   (``empirical_bayes``).
2. The frame lays some series' rows end to end, as a ``Stack``.
3. ``estimation.fit_stack`` fits each series' seasonal indices (``seasonal_indices``). Under those
   the stack becomes a ``Batch``, on which the kernels find each series' theta.
4. ``fitted.ComponentFit`` keeps the results, and predicts through ``process.Processes``.

Public names and saved keys call a smoother a "memory", seasonal indices a "profile", and the log
overdispersion "excess".

The thresholds were set by hand, and docs/accuracy.md lists the data on which the defaults were
chosen. A floor of 1e-300 only keeps a division or a log finite.
"""
