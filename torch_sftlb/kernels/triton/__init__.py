"""The Triton code behind the GPU kernel. Only ``kernels.gpu`` imports it, on first use."""
