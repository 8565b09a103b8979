"""The table of findings: a row for each cluster of an image, or site of an array."""

from typing import Any

import numpy as np
from scipy import ndimage

from geomstats_shrink._cli.run import Run

_IMAGE_COLUMNS = ["cluster", "voxels", "volume_mm3", "x", "y", "z", "i", "j", "k"]
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def find_clusters(
    job: Run, selected: np.ndarray, score: np.ndarray, maps: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[str], list[dict[str, Any]]]:
    """Group the selected voxels that touch by a face, an edge or a corner.

    A cluster's peak is its voxel of highest ``score``, and its row holds the ``maps``
    there. Returns the map of cluster numbers, then the table's columns and rows, largest
    cluster first.
    """
    sites = np.flatnonzero(selected)
    sites = sites[np.argsort(-score.flat[sites], kind="stable")]
    if job.study.affine is None:
        rows = [{"site": job.locate(site), **_at(site, maps)} for site in sites]
        return selected, ["site", *maps], rows

    labels = ndimage.label(selected, np.ones((3, 3, 3)))[0]
    found, first, sizes = np.unique(
        labels.flat[sites], return_index=True, return_counts=True
    )
    order = np.lexsort((first, -sizes))
    numbers = np.zeros(len(found) + 1, dtype=int)
    numbers[found[order]] = np.arange(1, len(found) + 1)
    unit, _ = job.study.header.get_xyzt_units()
    affine = job.study.affine[:3] * _MILLIMETRES.get(unit, 1)
    volume, rows = abs(np.linalg.det(affine[:, :3])), []
    for number, cluster in enumerate(order, 1):
        peak, size = sites[first[cluster]], sizes[cluster]
        voxel = np.unravel_index(peak, selected.shape)
        place = number, size, round(size * volume, 3), *affine @ (*voxel, 1), *voxel
        rows.append(dict(zip(_IMAGE_COLUMNS, place, strict=True)) | _at(peak, maps))
    return numbers[labels], [*_IMAGE_COLUMNS, *maps], rows


def _at(site: int, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: values.flat[site] for name, values in maps.items()}
