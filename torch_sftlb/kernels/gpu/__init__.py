"""The back end for CUDA, in Triton. Rows are float32, and ``mass`` is None or only marks padding.

``select`` and ``clamped`` each hold a kernel and its launcher. They and ``launch`` import Triton,
so they are imported on first use. ``trial`` checks them on the card, and ``choice`` times them.
"""
