"""The frame of a study, as a summary records it; see docs/summary-format.md.

A frame is a dict. For images it may hold their ``affine``, the ``layout`` and ``axes`` of
their components, and their typical ``diffusivity``. For matrices it may hold the names of
their ``regions``. Parts of a study can be pooled only if these agree.
"""

import math
from itertools import permutations
from typing import Any

import numpy as np

AXES = ("voxel", "fsl", "world", "lps")
MILLIMETRES = {"m": 1e3, "cm": 10, "mm": 1, "": 1, "um": 1e-3, "micron": 1e-3}

# The largest gap between two affines, in millimetres or voxels, put down to rounding.
_ROUNDING = 1e-3
# Diffusivities differ by up to 5 times between tissues, and 1000 times between units.
_UNIT_RATIO = 30


def voxel_size(affine: Any) -> np.ndarray:
    """Return the length of a voxel along each axis."""
    return np.linalg.norm(np.asarray(affine)[:3, :3], axis=0)


def in_millimetres(affine: Any, units: int) -> np.ndarray:
    """Convert an affine, given NIfTI's code of its units."""
    factor = MILLIMETRES[{1: "m", 3: "um"}.get(units & 7, "mm")]
    return np.diag([factor, factor, factor, 1]) @ affine


def grid_gap(ours: Any, theirs: Any, units: tuple[int, int] = (0, 0)) -> float:
    """Return how far two affines differ in millimetres, or 0 if by rounding only.

    A unit that is not stated is taken to be the other's.
    """
    first, second = (code & 7 for code in units)
    ours = in_millimetres(ours, first or second)
    gap = np.abs(ours - in_millimetres(theirs, second or first)).max()
    return 0.0 if gap <= _ROUNDING * min(1, voxel_size(ours).min()) else float(gap)


def usual_axes(layout: str) -> str:
    """Return the axes that the tools of this layout use."""
    return {"fsl": "fsl", "mrtrix": "world"}.get(layout, "voxel")


def to_world(axes: str, affine: Any) -> np.ndarray:
    """Return the orthogonal matrix whose columns are these axes, in RAS."""
    if axes in ("world", "lps"):
        return np.diag([1.0, 1, 1] if axes == "world" else [-1.0, -1, 1])
    left, _, right = np.linalg.svd(np.asarray(affine)[:3, :3] / voxel_size(affine))
    matrix = (left @ right).round(15)
    # FSL reverses x where the voxel axes are right-handed, so that its own never are.
    return matrix * [-1, 1, 1] if axes == "fsl" and np.linalg.det(matrix) > 0 else matrix


def change_of_axes(
    source: str, target: str, affine: Any, stored: Any = None
) -> np.ndarray:
    """Return the Q that takes a tensor D from one set of axes to another, as Q D Q'.

    If the voxels were put in another order, ``stored`` is the affine that they had.
    """
    if source == target and stored is None:
        return np.eye(3)
    return to_world(target, affine).T @ to_world(
        source, affine if stored is None else stored
    )


def frame_axes(frame: dict[str, Any]) -> str:
    """Return the axes of a frame of images. Version 1 of the stored format omits them."""
    return frame.get("axes") or usual_axes(frame["layout"])


def check_same_frame(
    ours: dict[str, Any], theirs: dict[str, Any], name: str, other: str
) -> None:
    """Refuse to mix the data of ``name`` and ``other`` if they are known to differ."""
    known = ours.keys() & theirs.keys()
    if "affine" in known:
        first, second = (f.get("header", {}).get("xyzt_units", 0) for f in (ours, theirs))
        if gap := grid_gap(ours["affine"], theirs["affine"], (first, second)):
            raise ValueError(
                f"The grids differ: their affines are up to {gap:.3g} mm apart. Register "
                "all scans to one template first."
            )
    if "regions" in known and ours["regions"] != theirs["regions"]:
        raise ValueError(
            f"{name} has other regions than {other}, or has them in another order. Use "
            "the same regions and names in all parts of a study."
        )
    if {"layout", "affine"} <= known:
        turn = change_of_axes(frame_axes(ours), frame_axes(theirs), ours["affine"])
        if not np.allclose(turn * turn[0, 0], np.eye(3), atol=1e-4):
            raise ValueError(
                f"{name} has its tensors in {frame_axes(ours)} axes, but {other} has "
                f"them in {frame_axes(theirs)} axes. Read its files again as additions "
                "to the other part, with like=."
            )
    if "diffusivity" in known:
        sizes = ours["diffusivity"], theirs["diffusivity"]
        if not max(sizes) < _UNIT_RATIO * min(sizes):
            raise ValueError(
                f"{name} is in other units than {other}: their median diffusivities are "
                f"{sizes[0]:.3g} and {sizes[1]:.3g}. Rescale one."
            )


def check_same_signs(ours: np.ndarray, theirs: np.ndarray, name: str, other: str) -> None:
    """Refuse tensors that are mirrored or shuffled against others of the same voxels.

    Each is ``[p, 3]``, the entries xy, xz and yz. In registered brains their signs mostly
    agree. Mirroring an axis turns the signs of the two entries that have it.
    """
    kept = ~np.isnan(ours + theirs).any(axis=1)
    agreement = np.sign(ours[kept]).T @ np.sign(theirs[kept])
    clear, own = max(0.2 * kept.sum(), 5 * math.sqrt(kept.sum())), agreement.diagonal()
    for order in list(permutations(range(3)))[1:]:
        found = abs(agreement[range(3), order])
        if found.min() > clear and found.sum() > abs(own).sum() + clear:
            raise ValueError(
                f"The components of {name} seem to be in another order than those of "
                f"{other}: its xy, xz and yz each agree with another one. Store all in "
                "one order."
            )
    if np.sum(own < -clear) == 2 and own.max() > clear:
        raise ValueError(
            f"The tensors of {name} are mirrored along {'zyx'[own.argmax()]} against "
            f"those of {other}. Check the signs of the gradient tables, and the axes "
            "that each tool writes; then fit the wrong ones again."
        )
