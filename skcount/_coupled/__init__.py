"""The endemic-epidemic model of series that infect each other.

``kernels.coupled`` states the model. ``design`` turns arguments and counts into a ``structure``
with its inputs, ``estimation`` fits that by ``newton`` on the ``likelihood``, and ``process``
filters and simulates it. ``fitted`` is the ``Fit`` through which the rest of the package uses them.

A term's *pooling* says how its coefficient differs between series: "shared" is a common effect,
"shrunk" a random effect, and "own" a fixed effect for each series.
"""
