"""The endemic-epidemic model of series that infect each other."""
