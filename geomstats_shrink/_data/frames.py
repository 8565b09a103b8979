"""The frame of a study of images, as a summary records it; see docs/summary-format.md.

A frame is a dict that may hold the images' ``affine``, the ``layout`` of their components
and their typical ``diffusivity``. For matrices it may hold the names of their
``regions``. Parts of a study can be pooled only if these agree.
"""

from typing import Any

import numpy as np

AFFINE_TOLERANCE = 1e-3
"""Largest difference between entries of two affines that is put down to rounding."""

# Diffusivities differ by up to 5 times between tissues, and 1000 times between units.
_UNIT_RATIO = 30


def voxel_size(affine: Any) -> np.ndarray:
    """Return the length of a voxel along each axis."""
    return np.linalg.norm(np.asarray(affine)[:3, :3], axis=0)


def check_same_frame(
    ours: dict[str, Any], theirs: dict[str, Any], name: str, other: str
) -> None:
    """Refuse to mix the images of ``name`` and ``other`` if they are known to differ."""
    known = ours.keys() & theirs.keys()
    if "affine" in known:
        gap = np.abs(np.subtract(ours["affine"], theirs["affine"])).max()
        if not gap <= AFFINE_TOLERANCE:
            raise ValueError(
                f"The grids differ: their affines are up to {gap:.3g} apart. Register "
                "all scans to one template first."
            )
    if "regions" in known and ours["regions"] != theirs["regions"]:
        raise ValueError(
            f"{name} has other regions than {other}, or has them in another order. Use "
            "the same regions and names in all parts of a study."
        )
    if "layout" in known and ours["layout"] != theirs["layout"]:
        raise ValueError(
            f"{name} is in the {ours['layout']} layout, but {other} is in the "
            f"{theirs['layout']} layout. Where layouts differ, axes need not agree. Fit "
            "all tensors with one tool."
        )
    if "diffusivity" in known:
        sizes = ours["diffusivity"], theirs["diffusivity"]
        if not max(sizes) < _UNIT_RATIO * min(sizes):
            raise ValueError(
                f"{name} is in other units than {other}: their median diffusivities are "
                f"{sizes[0]:.3g} and {sizes[1]:.3g}. Rescale one."
            )
