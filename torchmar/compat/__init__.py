"""Other libraries' interfaces on torchmar's kernels."""
