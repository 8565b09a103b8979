"""NIfTI files: headers checked before any data is read, and images written like them."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink._data.summary import AFFINE_TOLERANCE
from geomstats_shrink._errors import import_extra
from geomstats_shrink.io._atomic import PathLike

SUFFIXES = (".nii", ".nii.gz")
SYMMETRIC_MATRIX = 1005
"""The intent code of an image of symmetric matrices."""

MAX_EXPANSION = 1032
"""No deflate stream unpacks to more than this many times its size."""

_MAX_VOXELS = 2**28
_CHUNK = 2**22


def nibabel() -> Any:
    """Import nibabel, or say how to install it."""
    return import_extra("nibabel", "nifti")


def is_nifti(path: PathLike) -> bool:
    """Tell whether a name is that of a NIfTI file."""
    return os.fspath(path).lower().endswith(SUFFIXES)


def describe_shape(shape: tuple[int, ...]) -> str:
    """Write a shape as people do."""
    return " x ".join(map(str, shape))


@dataclass(frozen=True, eq=False)
class NiftiFile:
    """A file whose header is sound, and whose size agrees with it."""

    name: str
    path: Path
    header: Any
    offset: int
    scaling: tuple[float, float]

    @classmethod
    def open(cls, path: PathLike) -> "NiftiFile":
        """Read and check the header."""
        name, nib = os.fspath(path), nibabel()
        if not os.path.isfile(path):
            raise FileNotFoundError(f"There is no file {name}. Check the name.")
        if not is_nifti(path):
            raise ValueError(
                f"{name} is not named .nii or .nii.gz. Convert it to NIfTI first."
            )
        with _reading(name):
            image = nib.load(path)
        if not isinstance(image, nib.Nifti1Image):
            raise ValueError(f"{name} is a {type(image).__name__}, not a volume.")
        image.header.extensions.clear()
        data = image.dataobj
        scaling = data.slope, data.inter
        file = cls(name, Path(path).absolute(), image.header, data.offset, scaling)
        file._check_header()
        file._check_length()
        return file

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stored array."""
        return tuple(map(int, self.header.get_data_shape()))

    @property
    def affine(self) -> np.ndarray:
        """The map from voxel indices to world coordinates."""
        return self.header.get_best_affine()

    def read(self) -> np.ndarray:
        """Return the scaled data, in Fortran order, as float32 or float64."""
        nib, stored = nibabel(), self.header.get_data_dtype()
        with _reading(self.name), nib.openers.ImageOpener(self.path) as file:
            data = nib.volumeutils.array_from_file(
                self.shape, stored, file, self.offset, mmap=False
            )
            while file.read(_CHUNK):  # gzip tests its checksum only at the end
                pass
        data = nib.volumeutils.apply_read_scaling(data, *self.scaling)
        return data.astype(float_type(self.header), copy=False)

    def check_grid(self, shape: tuple[int, ...], affine: np.ndarray, owner: str) -> None:
        """Refuse a file that is not on the grid of ``owner``."""
        fix = "Register and resample all images to one template first."
        if self.shape[:3] != shape:
            raise ValueError(
                f"{self.name} is on another grid than {owner}: "
                f"{describe_shape(self.shape[:3])} voxels against "
                f"{describe_shape(shape)}. {fix}"
            )
        gap = np.abs(self.affine - affine).max()
        if gap > AFFINE_TOLERANCE:
            raise ValueError(
                f"{self.name} is on another grid than {owner}: their affines differ by "
                f"up to {gap:.3g}. {fix}"
            )

    def _check_header(self) -> None:
        shape, dtype = self.shape, self.header.get_data_dtype()
        if min(shape, default=0) < 1 or math.prod(shape[:3]) > _MAX_VOXELS:
            raise ValueError(
                f"The header of {self.name} claims an absurd size, "
                f"{describe_shape(shape)}. The file is damaged: write it again."
            )
        if dtype.kind not in "iuf":
            kind = self.header.get_value_label("datatype")
            raise ValueError(f"{self.name} holds {kind} values. Give real numbers.")
        if not np.isfinite(self.affine).all() or not np.linalg.det(self.affine):
            raise ValueError(
                f"The affine of {self.name} is singular or not finite. Repair its header."
            )

    def _check_length(self) -> None:
        itemsize = self.header.get_data_dtype().itemsize
        claimed = self.offset + math.prod(self.shape) * itemsize
        found = self.path.stat().st_size
        if self.name.lower().endswith(".gz") and claimed <= MAX_EXPANSION * found:
            found = self._unpacked_length(claimed)
        if found < claimed:
            raise ValueError(
                f"{self.name} is truncated or damaged: it is too short for the "
                f"{describe_shape(self.shape)} values that its header claims. Copy it "
                "again."
            )

    def _unpacked_length(self, claimed: int) -> int:
        """Trust gzip's last four bytes if they agree; else count, up to the claim."""
        with self.path.open("rb") as raw:
            raw.seek(-4, os.SEEK_END)
            if int.from_bytes(raw.read(), "little") == claimed % 2**32:
                return claimed
        length = 0
        with _reading(self.name), nibabel().openers.ImageOpener(self.path) as file:
            while length <= claimed and (chunk := file.read(_CHUNK)):
                length += len(chunk)
        return length


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Put the file's name on whatever a damaged one makes nibabel or gzip raise."""
    nib = nibabel()
    damage = (nib.filebasedimages.ImageFileError, nib.spatialimages.HeaderDataError)
    try:
        yield
    except PermissionError:
        raise
    except (*damage, OSError, EOFError, ValueError, OverflowError, zlib.error) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(
            f"{name} is truncated, damaged or not NIfTI ({cause}). Copy it again."
        ) from error


def float_type(header: Any) -> type:
    """Return float64 for a file stored so, and float32 for any other."""
    stored = header.get_data_dtype()
    return np.float64 if stored.kind == "f" and stored.itemsize > 4 else np.float32


def write_image(path: PathLike, data: np.ndarray, like: Any, order: int = 0) -> None:
    """Write ``data`` unscaled, with the affines, codes and units of the header ``like``.

    If ``order`` is N, mark the image as one of symmetric N x N matrices.
    """
    nib, header = nibabel(), like.copy()
    header.set_data_dtype(data.dtype)
    header["cal_min"] = header["cal_max"] = 0
    header["descrip"] = b"geomstats-shrink"
    if order:
        header.set_intent(SYMMETRIC_MATRIX, (order,))
    elif data.shape != header.get_data_shape():
        header.set_intent("none")
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    kind(data, None, header).to_filename(path)
