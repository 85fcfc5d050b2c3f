"""Counts, covariates, calendars and tables; the only rules for placing rows in time."""
