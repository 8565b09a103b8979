"""Where a study's sites are, and so how masks are read and maps are written."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink._errors import warn
from geomstats_shrink.io._arrays import ArrayFile, is_array
from geomstats_shrink.io._layouts import pack
from geomstats_shrink.io._nifti import NiftiFile, describe_shape, write_image
from geomstats_shrink.io._tensors import write_components


@dataclass(frozen=True)
class Frame:
    """Sites of this ``shape``, each with an n x n matrix of precision ``dtype``.

    Images have the ``header`` of their first file, ``owner``; arrays have none.
    """

    shape: tuple[int, ...]
    n: int
    dtype: str
    owner: str
    header: Any = None

    @property
    def is_image(self) -> bool:
        """Whether the sites are voxels of NIfTI files."""
        return self.header is not None

    @property
    def affine(self) -> np.ndarray:
        """The map from an image's voxel indices to world coordinates."""
        return self.header.get_best_affine()

    @property
    def voxel_size(self) -> np.ndarray:
        """The length of an image's voxels along each axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def site(self) -> str:
        """The word for a site."""
        return "voxel" if self.is_image else "site"

    def locate(self, site: int) -> str:
        """Write a flat position as an index into the sites."""
        if len(self.shape) < 2:
            return str(site)
        return str(tuple(map(int, np.unravel_index(site, self.shape))))

    def read_mask(self, path: str) -> np.ndarray:
        """Return the sites at which a file is above zero."""
        if is_array(path):
            values = ArrayFile.open(path, fits=lambda shape: shape == self.shape).read()
        elif self.is_image:
            file = NiftiFile.open(path)
            file.check_grid(self.shape, self.affine, self.owner)
            self._check_mask_shape(path, file.shape)
            values = file.read()
        else:
            raise ValueError(f"The mask of arrays must be .npy or .npz; got {path}.")
        self._check_mask_shape(path, values.shape)
        values = values.reshape(self.shape)
        mask = np.array(values > 0)
        if not mask.any():
            raise ValueError(f"The mask {path} is empty: no value is above 0.")
        if values[mask].min() < 0.99 * values[mask].max():
            warn(f"The mask {path} is not binary. Every {self.site} above 0 is used.")
        return mask

    def write_map(
        self, folder: Path, name: str, values: np.ndarray, outside: float = 0
    ) -> str:
        """Write ``[*shape, ...]``, and return the file's name.

        An image gets ``outside`` in place of NaN.
        """
        if values.dtype == bool and self.is_image:
            values = values.astype(np.uint8)
        elif values.dtype.kind == "i":
            values = values.astype(np.int32)
        if not self.is_image:
            np.save(folder / f"{name}.npy", values)
            return f"{name}.npy"
        order = 0
        if values.ndim == 5:  # NIfTI keeps the lower triangle, row by row
            order = values.shape[-1]
            values = values[(..., *np.tril_indices(order))][:, :, :, None]
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), values.dtype.type(outside), values)
        write_image(folder / f"{name}.nii.gz", values, self.header, order)
        return f"{name}.nii.gz"

    def write_mean(self, folder: Path, means: np.ndarray, layout: str | None) -> str:
        """Write ``[*shape, n, n]`` as the inputs were written, and return the name."""
        if layout is None:
            return self.write_map(folder, "mean", means)
        name, stored = "mean_tensor.nii.gz", pack(means, layout)
        stored[np.isnan(stored)] = 0
        write_components(folder / name, stored, self.header)
        return name

    def _check_mask_shape(self, path: str, shape: tuple[int, ...]) -> None:
        ndim = len(self.shape)
        if shape[:ndim] != self.shape or math.prod(shape[ndim:]) != 1:
            raise ValueError(
                f"The mask {path} has shape {describe_shape(shape)}, but needs one value "
                f"per {self.site}: {describe_shape(self.shape) or 1}."
            )
