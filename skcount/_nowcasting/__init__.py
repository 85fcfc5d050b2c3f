"""Reporting delays, and the final counts that they leave to be guessed."""
