"""Many series at once."""

from .estimator import Panel

__all__ = ["Panel"]
