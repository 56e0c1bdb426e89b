"""The default members, one a file, with their compiled kernels. No I/O."""
