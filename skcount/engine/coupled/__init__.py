"""Series that infect each other. Arrays are (series, rows), or (series, paths) in a simulation."""
