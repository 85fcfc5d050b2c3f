"""Compiled numerical kernels. They see arrays and scalars only, and fill the caller's buffers.

``jit`` explains the decorators, and ``records`` the arrays that kernels share. To add a family or a
link, start in ``families`` or ``links``. For a model with lags, ``recursion`` gives the likelihood,
``derivatives`` its gradient and Hessian, and ``newton`` its maximum.
"""
