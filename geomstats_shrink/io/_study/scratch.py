"""An image's tensors, in memory or in a scratch file that can be read in parts."""

import os
import secrets
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from geomstats_shrink.io._layouts import ENTRIES


class Tensors(NamedTuple):
    """Components ``[6, m]`` at m increasing int32 sites, and flags for failed fits."""

    components: np.ndarray
    sites: np.ndarray
    failed: np.ndarray

    def matrices(self, sites: np.ndarray, clip: bool = False) -> np.ndarray:
        """Return ``[p, 3, 3]``, with NaN for background and for unclipped failed fits."""
        first, span = int(sites[0]), int(sites[-1] - sites[0]) + 1
        start, stop = self.sites.searchsorted(np.array([first, first + span], np.int32))
        if np.array_equal(self.sites[start:stop], sites):
            found, failed = self.components[:, start:stop], self.failed[start:stop]
            gaps = np.zeros(len(sites), bool)
        else:
            column_of = np.full(span, -1)  # much quicker than searching for every site
            column_of[self.sites[start:stop] - first] = np.arange(start, stop)
            columns = column_of.take(sites - first)
            found, gaps = self.components.take(columns, axis=1), columns < 0
            failed = self.failed.take(columns)
        # Entries first in memory: the logarithm reads one of many matrices at a time.
        entries = found[ENTRIES]
        entries[..., np.flatnonzero(gaps if clip else gaps | failed)] = np.nan
        return np.moveaxis(entries, (0, 1), (-2, -1))

    def save(self, folder: str) -> str | None:
        """Write a scratch file if there is room; if not, the image is read again."""
        path = os.path.join(folder, secrets.token_hex(8))
        try:
            with open(path, "xb") as file:
                file.writelines(array.data for array in self)
        except OSError:
            with suppress(OSError):
                os.remove(path)
            return None
        return path

    @classmethod
    def load(cls, path: str, dtype: type) -> "Tensors":
        """Map a scratch file, so that only the parts that are used get read."""
        raw, size = np.asarray(np.memmap(path, mode="r")), 6 * np.dtype(dtype).itemsize
        m = len(raw) // (size + 5)
        components, sites, failed = np.split(raw, [size * m, (size + 4) * m])
        return cls(
            components.view(dtype).reshape(6, m), sites.view("i4"), failed.view("?")
        )
