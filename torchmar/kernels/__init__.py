"""Fast building blocks that know nothing of CT.

filters, large_filters      blurs, dilations and differences on any device; the same in one pass on a CPU
smoothing, tridiagonal      interpolation with a weight for each value, and its solver for a CPU
fusion/                     runs a formula in plain torch as one kernel on a GPU
jit, lanes                  compile Numba kernels, and give them vector registers
recompute                   trades time for memory in the backward pass
"""
