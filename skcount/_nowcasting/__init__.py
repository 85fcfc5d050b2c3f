"""Reporting delays, and the final counts that they leave to be estimated.

A count belongs to a *row*. Its reports come in *rounds*, a row apart, and a report's *age* is its
round less its row. The last rows, whose counts are incomplete, are *open*. The *chain ladder*
estimates a final count as what is reported, divided by the share that is usually reported at that
age.

1. ``triangle`` tabulates each count as it stood at each age.
2. ``delays`` estimates the reported shares, and ``report_dates`` corrects them for rounds in which
   reports were held back.
3. ``completion`` gives the counts to which a model can be fitted.
4. ``estimates`` weighs each open row's chain ladder against that model's forecast.
5. ``calibration`` *replays* that estimate at earlier rounds, and learns from its errors.
6. ``final_counts`` runs the last two steps, and draws paths.

The constants were set by hand. docs/accuracy.md names the data on which the defaults were chosen.
"""
