"""Numerical work on plain arrays: parameter layout, solvers, laws, simulation and moments."""
