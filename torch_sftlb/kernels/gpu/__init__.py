"""The back end for CUDA, in Triton. Rows are float32, and ``mass`` is None or only marks padding.

``select``, ``means`` and ``differences`` hold kernels and their launchers. They and ``launch``
import Triton, so they are imported on first use. ``trial`` checks them on the card, and ``choice``
times them.
"""
