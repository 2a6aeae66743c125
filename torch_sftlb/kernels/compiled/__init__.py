"""The Numba code behind the CPU kernel. Only ``kernels.cpu`` imports it, on first use."""
