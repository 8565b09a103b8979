"""An image's valid tensors, in memory or in a scratch file that can be read in parts."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from geomstats_shrink.io._layouts import ENTRIES

_STEP = 512


@dataclass(frozen=True)
class Tensors:
    """The components ``[6, m]`` at m increasing sites, which are int32."""

    sites: np.ndarray
    components: np.ndarray

    def matrices(self, sites: np.ndarray) -> np.ndarray:
        """Return ``[*sites.shape, 3, 3]``, with NaN at sites that are not held."""
        if not len(self.sites):
            return np.full((*sites.shape, 3, 3), np.nan, self.components.dtype)
        columns = np.searchsorted(self.sites[:-1], sites.astype(np.int32))
        found = self.components.take(columns, axis=1)
        found[:, self.sites.take(columns) != sites] = np.nan
        # Entries first in memory: the logarithm reads one of many matrices at a time.
        return np.moveaxis(found[ENTRIES], (0, 1), (-2, -1))

    def save(self, path: Path) -> "Unpacked | None":
        """Write a scratch file if there is room; if not, the image is read again."""
        try:
            with path.open("wb") as file:
                file.write(self.sites.data)
                file.write(self.components.data)
        except OSError:
            path.unlink(missing_ok=True)
            return None
        marks = np.arange(0, self.sites.max(initial=0) + _STEP + 1, _STEP, dtype=np.int32)
        return Unpacked(path, self.components.dtype, np.searchsorted(self.sites, marks))


@dataclass(frozen=True)
class Unpacked:
    """A scratch file. ``starts`` counts its sites below each multiple of a step."""

    path: Path
    dtype: np.dtype
    starts: np.ndarray

    def matrices(self, sites: np.ndarray) -> np.ndarray:
        """Do as `Tensors.matrices`, reading only the stretch that holds these sites."""
        steps = sites.min() // _STEP, sites.max() // _STEP + 1
        start, stop = map(int, self.starts.take(steps, mode="clip"))
        held = np.empty(stop - start, np.int32)
        components = np.empty((6, stop - start), self.dtype)
        with self.path.open("rb", buffering=0) as file:
            offset = 0
            for plane in (held, *components):
                file.seek(offset + start * plane.itemsize)
                if file.readinto(plane.data) != plane.nbytes:
                    raise OSError(
                        f"The scratch file {self.path} is cut short. Run again."
                    )
                offset += int(self.starts[-1]) * plane.itemsize
        return Tensors(held, components).matrices(sites)
