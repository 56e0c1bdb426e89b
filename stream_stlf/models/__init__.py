"""One forecaster a file, with its compiled kernels. No I/O."""
