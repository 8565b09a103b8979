"""NIfTI files: headers checked before any data is read, and images written like them."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink._errors import import_extra
from geomstats_shrink.io._atomic import PathLike, check_unchanged, stamp

SUFFIXES = (".nii", ".nii.gz")
SYMMETRIC_MATRIX = 1005
"""The intent code of an image of symmetric matrices."""

MAX_EXPANSION = 1032
"""No deflate stream unpacks to more than this many times its size."""

_MAX_VOXELS = 2**28
_CHUNK = 2**18
_GZIP = 16 + zlib.MAX_WBITS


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
    stamp: tuple[int, int]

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
        data, place = image.dataobj, Path(path).absolute()
        scaling = data.slope, data.inter
        file = cls(name, place, image.header, data.offset, scaling, stamp(path))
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
        """Return the scaled data, in Fortran order, as float32 or float64.

        nibabel stops short of gzip's checksum. Made to test it, it takes about 1.4
        times as long (``examples/benchmarks/libraries.py``).
        """
        check_unchanged(self.path, self.stamp)
        raw, filled = np.empty(self._length, dtype=np.uint8), 0
        with _reading(self.name):
            for chunk in self._chunks():  # to the end, where gzip keeps its checksum
                part = np.frombuffer(chunk, np.uint8)[: len(raw) - filled]
                raw[filled : filled + len(part)] = part
                filled += len(part)
            if filled < len(raw):
                raise EOFError("it ends before its data does")
        data = np.frombuffer(raw[self.offset :], self.header.get_data_dtype())
        data = nibabel().volumeutils.apply_read_scaling(data, *self.scaling)
        return data.astype(float_type(self.header), copy=False).reshape(
            self.shape, order="F"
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

    @property
    def _length(self) -> int:
        """The number of bytes that the header claims, once unpacked."""
        return self.offset + math.prod(self.shape) * self.header.get_data_dtype().itemsize

    @property
    def _packed(self) -> bool:
        return self.name.lower().endswith(".gz")

    def _check_length(self) -> None:
        found = self.path.stat().st_size
        if self._packed and self._length <= MAX_EXPANSION * found:
            found = self._unpacked_length()
        if found < self._length:
            raise ValueError(
                f"{self.name} is truncated or damaged: it is too short for the "
                f"{describe_shape(self.shape)} values that its header claims. Copy it "
                "again."
            )

    def _unpacked_length(self) -> int:
        """Trust gzip's last four bytes if they agree with the header; else count."""
        with self.path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            if int.from_bytes(file.read(), "little") == self._length % 2**32:
                return self._length
        with _reading(self.name):
            return sum(map(len, self._chunks()))

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            chunks = iter(partial(file.read, _CHUNK), b"")
            yield from _gunzip(chunks) if self._packed else chunks


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Unpack in large steps. The gzip module's small ones hold up other threads."""
    stream = zlib.decompressobj(_GZIP)
    for data in chunks:
        while data := data.lstrip(b"\0") if stream.eof else data:
            if stream.eof:  # another member follows
                stream = zlib.decompressobj(_GZIP)
            yield stream.decompress(data, 4 * _CHUNK)
            data = stream.unused_data if stream.eof else stream.unconsumed_tail
    yield stream.flush()
    if not stream.eof:
        raise EOFError("the compressed data ends early")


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
