"""The orders in which files store a tensor's six components.

Components are arrays ``[6, ...]``, in the order of `COMPONENTS` unless called "stored".
A layout is a name, or the components in their stored order, joined by commas.
"""

import re

import numpy as np

COMPONENTS = ("xx", "xy", "xz", "yy", "yz", "zz")
LAYOUTS = {
    "fsl": COMPONENTS,
    "mrtrix": ("xx", "yy", "zz", "xy", "xz", "yz"),
    "nifti": ("xx", "xy", "yy", "xz", "yz", "zz"),
}
"""The layouts that the data can tell apart."""
ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
"""The component that each entry of the matrix holds."""


def checked_layout(layout: object) -> str:
    """Return a layout in its one spelling."""
    if isinstance(layout, str) and layout in (*LAYOUTS, "nrrd"):
        return layout
    text = " ".join(map(str, layout)) if isinstance(layout, list | tuple) else str(layout)
    words = re.split(r"[\s,;_-]+", text.strip().lower())
    order = ["".join(sorted(word.removeprefix("d"))) for word in words]
    if sorted(order) != sorted(COMPONENTS):
        raise ValueError(
            f"layout must be one of {', '.join(LAYOUTS)}, or the six components in their "
            f"order, such as 'xx,yy,zz,yz,xz,xy'; got {layout!r}."
        )
    return ",".join(order)


def stored_order(layout: str) -> tuple[str, ...]:
    """Return the names of a file's components."""
    return COMPONENTS if layout == "nrrd" else LAYOUTS.get(layout, (*layout.split(","),))


def positions(layout: str) -> list[int]:
    """Return where a file of this layout keeps each of `COMPONENTS`."""
    return list(map(stored_order(layout).index, COMPONENTS))


def pack(tensors: np.ndarray, layout: str) -> np.ndarray:
    """Map ``[..., 3, 3]`` to ``[..., 6]`` in the order of a file."""
    order = stored_order(layout)
    rows, cols = (["xyz".index(name[k]) for name in order] for k in (0, 1))
    return tensors[..., rows, cols]


def rotate(components: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return the components of ``Q D Q'``, in the same precision."""
    if np.array_equal(turn, np.eye(3)):
        return components
    linear = pack(turn @ np.eye(6)[:, ENTRIES] @ turn.T, "fsl").T
    with np.errstate(all="ignore"):
        return np.tensordot(linear, components, 1).astype(components.dtype)


def turned(tensors: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Do as `rotate` for matrices ``[..., 3, 3]``."""
    components = rotate(np.moveaxis(pack(tensors, "fsl"), -1, 0), turn)
    return np.moveaxis(components, 0, -1)[..., ENTRIES]
