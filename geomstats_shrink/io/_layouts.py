"""The orders in which files store a tensor's six components, and which fits failed.

Components are arrays ``[6, ...]``, in the order of `COMPONENTS` unless called "stored".
"""

from dataclasses import dataclass

import numpy as np

from geomstats_shrink._parallel import slices

COMPONENTS = ("xx", "xy", "xz", "yy", "yz", "zz")
LAYOUTS = {
    "fsl": COMPONENTS,
    "mrtrix": ("xx", "yy", "zz", "xy", "xz", "yz"),
    "nifti": ("xx", "xy", "yy", "xz", "yz", "zz"),
}
ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
"""The component that each entry of the matrix holds."""

FLOOR = 1e-5
"""Least eigenvalue of a sound fit, relative to the image's median diffusivity.

DIPY replaces negative eigenvalues by 1e-6 / b, which is about 1e-6 on this scale.
"""

_SAMPLE = 4000
_BLOCK = 2**14
# Real images have 98% of positive-definite tensors in their order, and up to 16% in
# another. The least share allows for an image whose background was fitted too.
_LEAST_SHARE = 0.25
_CLEAR_LEAD = 2.0


@dataclass(frozen=True)
class TensorFormat:
    """An image's order of components, how it was settled, and its median diffusivity."""

    layout: str
    evidence: str
    diffusivity: float


def positions(layout: str) -> list[int]:
    """Return where a file of this layout keeps each of `COMPONENTS`."""
    return [LAYOUTS[layout].index(name) for name in COMPONENTS]


def pack(tensors: np.ndarray, layout: str) -> np.ndarray:
    """Map ``[..., 3, 3]`` to ``[..., 6]`` in the order of a file."""
    rows, cols = (["xyz".index(name[k]) for name in LAYOUTS[layout]] for k in (0, 1))
    return tensors[..., rows, cols]


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """Return at most that many of the items, evenly spaced."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def examine(
    name: str, stored: np.ndarray, voxels: np.ndarray, layout: str | None, declared: bool
) -> TensorFormat:
    """Infer or check the order of the components ``stored`` ``[6, n_voxels]`` of a file.

    ``voxels`` are those to judge by, and ``declared`` tells that the header claims the
    NIfTI order. A stated ``layout`` comes before the header.
    """
    sample = stored[:, evenly(voxels, _SAMPLE)].astype(np.float64)
    sample = sample[:, np.isfinite(sample).all(axis=0)]
    if not sample.size:
        raise ValueError(
            f"{name} holds no tensor: every voxel looked at is zero or NaN. Check the "
            "fit that wrote it, and the mask."
        )
    sound = {key: _exceeds(sample[positions(key)], 0.0) for key in LAYOUTS}
    share = {key: float(flags.mean()) for key, flags in sound.items()}
    best, second, _ = sorted(share, key=lambda key: -share[key])
    clear = share[best] >= max(_LEAST_SHARE, _CLEAR_LEAD * share[second])
    tally = ", ".join(f"{key} {value:.0%}" for key, value in share.items())
    tally = f"positive definite in each order: {tally}"
    chosen = layout or ("nifti" if declared else best)
    if share[best] < 0.9 and sample.min() >= 0:
        raise ValueError(
            f"{name} has no negative value and too few valid tensors ({tally}), so it "
            "looks like a raw diffusion series. Fit tensors first."
        )
    if clear and chosen != best:
        claim = f"layout={layout!r} was given" if layout else "Its header says nifti"
        raise ValueError(
            f"{name} is in the {best} order ({tally}). {claim}. If it was reshaped or "
            f"converted without reordering, pass layout={best!r}."
        )
    if share[chosen] < _LEAST_SHARE:
        raise ValueError(
            f"{name} does not hold tensors in a known order ({tally}). Check the file; "
            "if its background was fitted too, mask that out."
        )
    if not (clear or layout or declared):
        raise ValueError(
            f"The component order of {name} is unclear ({tally}). Pass layout= as one of "
            f"{', '.join(LAYOUTS)}."
        )
    source = "as given" if layout else "from the header" if declared else "from the data"
    traces = sample[positions(chosen)][ENTRIES.diagonal()].sum(axis=0)
    diffusivity = float(np.median(traces[sound[chosen]])) / 3
    return TensorFormat(chosen, f"{source}; {tally}", diffusivity)


def sound_fits(components: np.ndarray, diffusivity: float) -> np.ndarray:
    """Flag the tensors ``[6, m]`` that are finite, with eigenvalues above the floor."""
    flags = np.empty(components.shape[1], dtype=bool)
    for part in slices(len(flags), _BLOCK):
        block = components[:, part].astype(np.float64)
        with np.errstate(all="ignore"):
            # Rounding in a huge tensor can lift a floored eigenvalue, so scale with it.
            size = np.maximum((block[0] + block[3] + block[5]) / 3, diffusivity)
        flags[part] = _exceeds(block, FLOOR * size)
    return flags


def _exceeds(components: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Test ``D - floor I`` by Sylvester's criterion. NaN and inf fail it."""
    xx, xy, xz, yy, yz, zz = components
    with np.errstate(all="ignore"):
        xx, yy, zz = xx - floor, yy - floor, zz - floor
        minor = xx * yy - xy * xy
        determinant = zz * minor + xz * (2 * xy * yz - yy * xz) - xx * yz * yz
        return (xx > 0) & (minor > 0) & (determinant > 0) & (determinant < np.inf)
