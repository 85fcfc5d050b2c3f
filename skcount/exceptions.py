"""Warnings. Bad input raises ``ValueError``, and a failed fit scikit-learn's ``ConvergenceWarning``."""

import os
import sys
import warnings
from types import FrameType


class DataWarning(UserWarning):
    """The data were accepted, but they may not mean what the model takes them to mean."""


class ModelWarning(UserWarning):
    """A result exists, but the model limits what it can tell."""


_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
