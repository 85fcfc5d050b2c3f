"""The edge of the package: from pandas and its kin to clean arrays, and back."""
