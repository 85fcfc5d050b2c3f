"""The parts of ``model_selection``: folds, criteria, the winner, and tests of differences."""
