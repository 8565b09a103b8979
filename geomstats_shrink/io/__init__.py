"""Tensor images in NIfTI files, and stored summaries.

The NIfTI functions need the ``nifti`` extra when they are called.
"""

from geomstats_shrink.io._summaries import load_summary, save_summary
from geomstats_shrink.io._tensors import TensorImage, read_tensors, write_tensors

__all__ = ["TensorImage", "load_summary", "read_tensors", "save_summary", "write_tensors"]
