"""Compiled numerical kernels. They see arrays and scalars only, and fill the caller's buffers."""
