"""The design, fitted state and saved state of ``CoupledINGARCH``."""
