"""The component model on batches of series: its priors, profiles, fits and forecasts."""
