"""All that knows numba: the decorators of kernels, their scratch arrays, and compiling."""
