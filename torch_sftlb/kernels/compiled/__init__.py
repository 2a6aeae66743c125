"""The Numba code behind the CPU kernel. Only ``kernels.loading`` imports it, on first use."""
