"""One subject's matrices, from a NIfTI file or from a numpy array.

Sites are flat positions in C order. Subjects are small, so they can go to Dask workers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from geomstats_shrink._backend import to_numpy
from geomstats_shrink._data.validity import Encoder, Fault, Faults
from geomstats_shrink.io._layouts import ENTRIES, Content, positions, sound_fits
from geomstats_shrink.io._nifti import NiftiFile
from geomstats_shrink.io._tensors import read_components


@dataclass(frozen=True)
class Scan:
    """What reading a subject showed.

    Attributes
    ----------
    subject : Subject
        The same subject, perhaps quicker to read again.
    valid : ndarray of bool, shape=[*site_shape]
    n_failed : int
        The matrices in the mask that are neither positive definite nor all zeros.
    matrices : callable
        As `Subject.matrices`, with NaN for all that are not valid.
    content : Content or None
        The layout and scale of an image.
    """

    subject: "Subject"
    valid: np.ndarray
    n_failed: int
    matrices: Callable[[np.ndarray], np.ndarray]
    content: Content | None = None


class Subject(Protocol):
    """Matrices that are read when they are needed."""

    @property
    def name(self) -> str:
        """How messages name the subject."""

    def scan(self, mask: np.ndarray | None, encoder: Encoder, cache: Path | None) -> Scan:
        """Read and check all that is in the mask. A copy may be left at ``cache``."""

    def matrices(self, sites: np.ndarray, policy: str) -> np.ndarray:
        """Return ``[*sites.shape, N, N]``, as the estimators should see them."""


@dataclass(frozen=True)
class ImageSubject:
    """A tensor image. ``cache`` holds it unpacked, once it has been read."""

    file: NiftiFile
    layout: str | None
    cache: Path | None = None

    @property
    def name(self) -> str:
        """The file's name."""
        return self.file.name

    def scan(self, mask: np.ndarray | None, encoder: Encoder, cache: Path | None) -> Scan:
        """Read the file, settle its layout, and find its failed fits."""
        voxels, components, sound, content = self._read(mask)
        failed = voxels[~sound]
        grid = self.file.shape[:3]
        if len(failed) and encoder.policy == "raise":
            first = tuple(map(int, np.unravel_index(failed[0], grid, order="F")))
            raise ValueError(
                f"{self.name} has {len(failed)} failed fits, the first at voxel {first}. "
                "Pass on_invalid='omit' to leave them out, or a tighter mask=."
            )
        valid = np.zeros(grid, dtype=bool, order="F")
        valid.ravel(order="F")[voxels] = sound
        usable = _Voxels.of(grid, voxels, components, sound)
        if encoder.policy == "clip" or (cache and not usable.save(cache)):
            cache = None
        again = replace(self, layout=content.layout, cache=cache)
        return Scan(again, valid, len(failed), usable.matrices, content)

    def matrices(self, sites: np.ndarray, policy: str) -> np.ndarray:
        """Return the tensors, with NaN for failed fits unless they are to be clipped."""
        grid = self.file.shape[:3]
        if self.cache:
            return _Voxels.load(grid, self.cache).matrices(sites)
        mask = np.zeros(grid, dtype=bool)
        mask.flat[sites] = True
        voxels, components, sound, _ = self._read(mask)
        kept = sound | (policy == "clip")
        return _Voxels.of(grid, voxels, components, kept).matrices(sites)

    def _read(
        self, mask: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Content]:
        stored, voxels, content = read_components(self.file, self.layout, mask)
        components = stored.take(voxels, axis=1)[positions(content.layout)]
        return voxels, components, sound_fits(components, content.diffusivity), content


@dataclass(frozen=True)
class _Voxels:
    """Components ``[6, m + 1]`` at m positions in Fortran order, then NaN."""

    grid: tuple[int, ...]
    voxels: np.ndarray
    table: np.ndarray

    @classmethod
    def of(
        cls,
        grid: tuple[int, ...],
        voxels: np.ndarray,
        components: np.ndarray,
        kept: np.ndarray,
    ) -> "_Voxels":
        table = np.empty((6, len(voxels) + 1), components.dtype)
        table[:, :-1] = components
        table[:, np.flatnonzero(~kept)] = table[:, -1] = np.nan
        return cls(grid, voxels.astype(np.int32), table)

    @classmethod
    def load(cls, grid: tuple[int, ...], path: Path) -> "_Voxels":
        with path.open("rb") as file:
            return cls(grid, np.load(file), np.load(file))

    def save(self, path: Path) -> bool:
        """Tell whether there was room. If not, the image is simply read again."""
        try:
            with path.open("wb") as file:
                np.save(file, self.voxels)
                np.save(file, self.table)
        except OSError:
            path.unlink(missing_ok=True)
            return False
        return True

    def matrices(self, sites: np.ndarray) -> np.ndarray:
        rows = np.full(self.grid, len(self.voxels), dtype=np.int32, order="F")
        rows.ravel(order="F")[self.voxels] = np.arange(len(self.voxels), dtype=np.int32)
        return np.moveaxis(
            self.table.take(rows.take(sites), axis=1)[ENTRIES], (0, 1), (-2, -1)
        )


@dataclass(frozen=True)
class ArraySubject:
    """The matrices ``[*site_shape, N, N]`` that ``load`` returns."""

    name: str
    load: Callable[[], np.ndarray]

    def scan(self, mask: np.ndarray | None, encoder: Encoder, cache: Path | None) -> Scan:
        """Check the matrices as the estimators will, so that errors name the subject."""
        values = self.load()
        shape, flat = values.shape[:-2], values.reshape((-1, *values.shape[-2:]))
        inside = np.arange(len(flat)) if mask is None else np.flatnonzero(mask)
        _, usable, codes = encoder(flat[None, inside])
        valid, n_failed = np.zeros(len(flat), dtype=bool), 0
        valid[inside] = True if usable is None else to_numpy(usable[0]) > 0

        def locate(_: int, site: int) -> str:
            index = tuple(map(int, np.unravel_index(site, shape))) if shape else ()
            return f"site {index} of {self.name}" if index else self.name

        if codes is not None:
            policy = "raise" if encoder.policy == "raise" else "omit"
            Faults.of(codes, np.zeros(1), inside).enforce(policy, locate)
            n_failed = int(np.sum((codes != Fault.NONE) & (codes != Fault.ZERO)))
        return Scan(
            self,
            valid.reshape(shape),
            n_failed,
            lambda sites: np.where(valid[sites, None, None], flat[sites], np.nan),
        )

    def matrices(self, sites: np.ndarray, policy: str) -> np.ndarray:
        """Return the matrices as they are; the estimators apply the policy."""
        values = self.load()
        return values.reshape((-1, *values.shape[-2:]))[sites]
