"""Importing this turns the process's "pretend" device into the package's card.

It is a card without Triton, except inside ``with_triton``, since the interpreter is slow.
"""

import importlib.util
import os
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest

import pretend
import torch_sftlb
from torch_sftlb.kernels.gpu import trial

HAS_TRITON = importlib.util.find_spec("triton") is not None
if HAS_TRITON:
    os.environ["TRITON_INTERPRET"] = "1"
pretend.stand_in_for_cuda(torch_sftlb)
trial._is_installed = lambda: False
needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="needs Triton's interpreter")


@contextmanager
def with_triton():
    """The interpreter takes a second for each ``tl.sort``, so NumPy does those."""
    import triton.language as tl
    from triton.runtime.interpreter import TensorHandle

    def sort(block):
        return tl.tensor(TensorHandle(np.sort(block.handle.data), block.handle.dtype), block.type)

    with patch.object(trial, "_is_installed", lambda: True), patch.object(tl, "sort", sort):
        yield
