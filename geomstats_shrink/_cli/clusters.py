"""The selected sites as findings: clusters of voxels, runs of nodes, or lone sites."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from geomstats_shrink._cli.run import Run
from geomstats_shrink._cli.tracts import tract_names

_IMAGE_COLUMNS = ["cluster", "voxels", "volume_mm3", "x", "y", "z", "i", "j", "k"]
_TRACT_COLUMNS = ["cluster", "tract", "nodes", "first_node", "last_node", "peak_node"]


class Findings(NamedTuple):
    """The findings' map, their flat ``peaks``, and the ``columns`` that place each."""

    name: str
    map: np.ndarray
    peaks: np.ndarray
    columns: list[str]
    places: list[tuple[Any, ...]]


def find_sites(job: Run, selected: np.ndarray, score: np.ndarray) -> Findings:
    """List the selected sites, that of highest ``score`` first."""
    sites = _ranked(selected, score)
    columns = ["site", *["regions"] * bool(job.network(0))]
    places = [(job.locate(site), job.network(site))[: len(columns)] for site in sites]
    return Findings("selected", selected, sites, columns, places)


def find_clusters(job: Run, selected: np.ndarray, score: np.ndarray) -> Findings:
    """Group the selected voxels that touch by a face, an edge or a corner."""
    numbers, peaks, sizes = _connected(selected, score, np.ones((3, 3, 3)))
    affine, places = job.affine_mm[:3], []
    volume = abs(np.linalg.det(affine[:, :3]))
    for number, (peak, size) in enumerate(zip(peaks, sizes, strict=True), 1):
        voxel = np.unravel_index(peak, selected.shape)
        places.append(
            (number, size, round(size * volume, 3), *affine @ (*voxel, 1), *voxel)
        )
    return Findings("clusters", numbers, peaks, _IMAGE_COLUMNS, places)


def find_runs(job: Run, selected: np.ndarray, score: np.ndarray) -> Findings:
    """Group the selected nodes that follow each other along a tract."""
    along, names, places = np.outer([0, 1, 0], [1, 1, 1]), tract_names(job), []
    numbers, peaks, sizes = _connected(np.atleast_2d(selected), score, along)
    for k, (tract, nodes) in enumerate(ndimage.find_objects(numbers)):
        run = nodes.start, nodes.stop - 1, peaks[k] % selected.shape[-1]
        places.append((k + 1, names[tract.start], sizes[k], *run))
    return Findings(
        "clusters", numbers.reshape(selected.shape), peaks, _TRACT_COLUMNS, places
    )


def _ranked(selected: np.ndarray, score: np.ndarray) -> np.ndarray:
    sites = np.flatnonzero(selected)
    return sites[np.argsort(-score.flat[sites], kind="stable")]


def _connected(
    selected: np.ndarray, score: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the connected sets, numbered from the largest, and their peaks and sizes."""
    sites, labels = _ranked(selected, score), ndimage.label(selected, neighbours)[0]
    found, first, sizes = np.unique(
        labels.flat[sites], return_index=True, return_counts=True
    )
    order = np.lexsort((first, -sizes))
    numbers = np.zeros(len(found) + 1, dtype=int)
    numbers[found[order]] = np.arange(1, len(found) + 1)
    return numbers[labels], sites[first[order]], sizes[order]
