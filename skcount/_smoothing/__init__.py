"""The component model: a weighted average of exponential smoothers, with seasonal indices."""
