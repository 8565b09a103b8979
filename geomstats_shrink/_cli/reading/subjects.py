"""One subject's matrices, from a NIfTI file or from a numpy array.

Sites are flat positions in C order. Subjects are small, so they can go to Dask workers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from geomstats_shrink._backend import to_numpy
from geomstats_shrink._cli.reading.unpacked import Tensors, Unpacked
from geomstats_shrink._data.validity import Encoder, Fault, Faults
from geomstats_shrink.io._layouts import Content, positions, sound_fits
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
    """A tensor image, with its unpacked copy once one has been made."""

    file: NiftiFile
    layout: str | None
    unpacked: Unpacked | None = None

    @property
    def name(self) -> str:
        """The file's name."""
        return self.file.name

    def scan(self, mask: np.ndarray | None, encoder: Encoder, cache: Path | None) -> Scan:
        """Read the file, settle its layout, and find its failed fits."""
        tensors, failed, content = self._read(mask)
        grid = self.file.shape[:3]
        if len(failed) and encoder.policy == "raise":
            first = tuple(map(int, np.unravel_index(tensors.sites[failed[0]], grid)))
            raise ValueError(
                f"{self.name} has {len(failed)} failed fits, the first at voxel {first}. "
                "Pass on_invalid='omit' to leave them out, or a tighter mask=."
            )
        valid = np.zeros(grid, dtype=bool)
        valid.ravel()[tensors.sites] = True
        valid.ravel()[tensors.sites[failed]] = False
        tensors.components[:, failed] = np.nan
        unpacked = tensors.save(cache) if cache and encoder.policy != "clip" else None
        again = replace(self, layout=content.layout, unpacked=unpacked)
        return Scan(again, valid, len(failed), tensors.matrices, content)

    def matrices(self, sites: np.ndarray, policy: str) -> np.ndarray:
        """Return the tensors, with NaN for failed fits unless they are to be clipped."""
        if self.unpacked:
            return self.unpacked.matrices(sites)
        mask = np.zeros(self.file.shape[:3], dtype=bool)
        mask.ravel()[sites] = True
        tensors, failed, _ = self._read(mask)
        if policy != "clip":
            tensors.components[:, failed] = np.nan
        return tensors.matrices(sites)

    def _read(self, mask: np.ndarray | None) -> tuple[Tensors, np.ndarray, Content]:
        """Return the tensors that are not zero, and which of them failed."""
        stored, voxels, content = read_components(self.file, self.layout, mask)
        # Files are in Fortran order, and sites in C order.
        places = np.full(self.file.shape[:3], -1, dtype=np.int32, order="F")
        places.ravel(order="F")[voxels] = voxels
        places = places.ravel()
        sites = np.flatnonzero(places >= 0)
        voxels = places.take(sites).astype(np.intp)
        components = np.empty((6, len(sites)), stored.dtype)
        for plane, position in zip(components, positions(content.layout), strict=True):
            stored[position].take(voxels, out=plane, mode="clip")  # "raise" would buffer
        failed = np.flatnonzero(~sound_fits(components, content.diffusivity))
        return Tensors(sites.astype(np.int32), components), failed, content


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
