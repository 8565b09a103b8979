"""Reading and writing images of diffusion tensors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geomstats_shrink._backend import to_numpy
from geomstats_shrink._errors import check_choice
from geomstats_shrink._linalg.definiteness import SYMMETRY_TOLERANCE
from geomstats_shrink.io._atomic import PathLike, atomic_path
from geomstats_shrink.io._layouts import (
    ENTRIES,
    LAYOUTS,
    TensorFormat,
    examine,
    pack,
    positions,
    sound_fits,
)
from geomstats_shrink.io._nifti import (
    SYMMETRIC_MATRIX,
    NiftiFile,
    describe_shape,
    float_type,
    is_nifti,
    nibabel,
    write_image,
)


@dataclass(frozen=True, eq=False, repr=False)
class TensorImage:
    """An image of diffusion tensors, as `read_tensors` returns it."""

    tensors: np.ndarray
    """Shape [X, Y, Z, 3, 3], in the file's own units and axes, failed fits included."""
    valid: np.ndarray
    """Shape [X, Y, Z]. False for the background and for failed fits: tensors that are
    not finite, not positive definite, or at the floor that DIPY puts on eigenvalues."""
    affine: np.ndarray
    """The map from voxel indices to world coordinates, shape [4, 4]."""
    layout: str
    """The order of the components in the file: "fsl", "mrtrix" or "nifti"."""
    layout_evidence: str
    """How the layout was settled, in words."""
    header: Any
    """The file's nibabel header."""

    def __repr__(self) -> str:
        return (
            f"<TensorImage of {describe_shape(self.valid.shape)} voxels, "
            f"{self.valid.sum()} valid; layout {self.layout} ({self.layout_evidence})>"
        )


def read_tensors(path: PathLike, layout: str | None = None) -> TensorImage:
    """Read the diffusion tensors of FSL, MRtrix, ANTs or DIPY.

    Parameters
    ----------
    path : str or path
        A ``.nii`` or ``.nii.gz`` file of shape [X, Y, Z, 6] or [X, Y, Z, 1, 6].
    layout : {"fsl", "mrtrix", "nifti"}, optional
        The order of the components. By default it is the NIfTI order if the header has
        intent 1005, and otherwise the order in which the tensors are positive definite.
        A layout that the data contradict is refused, whoever states it.

    Returns
    -------
    TensorImage
        It holds numpy arrays on either backend: float64 if the file does, else float32.
    """
    check_choice("layout", layout, [None, *LAYOUTS])
    file = open_tensors(path)
    stored, _, found = read_components(file, layout)
    components, grid = stored[positions(found.layout)], file.shape[:3]
    valid = sound_fits(components, found.diffusivity).reshape(grid, order="F")
    tensors = components.T.reshape((*grid, 6), order="F")[..., ENTRIES]
    return TensorImage(
        np.ascontiguousarray(tensors),
        np.ascontiguousarray(valid),
        file.affine,
        found.layout,
        found.evidence,
        file.header,
    )


def write_tensors(
    path: PathLike,
    tensors: ArrayLike,
    *,
    like: TensorImage | None = None,
    affine: ArrayLike | None = None,
    layout: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write tensors to a NIfTI file, which appears whole or not at all.

    Give either ``like``, or ``affine`` and ``layout``. The tensors are never rotated or
    rescaled, so they must be in the axes that the layout's readers expect.

    Parameters
    ----------
    path : str or path
        A name that ends in ``.nii`` or ``.nii.gz``.
    tensors : array-like, shape=[X, Y, Z, 3, 3]
        A tensor that is not finite is written as zeros.
    like : TensorImage, optional
        The image whose layout, shape, precision, affines and header codes to keep.
    affine : array-like, shape=[4, 4], optional
    layout : {"fsl", "mrtrix", "nifti"}, optional
    overwrite : bool
        Whether to replace an existing file.
    """
    values = to_numpy(tensors)
    if not is_nifti(path):
        raise ValueError(f"path must end in .nii or .nii.gz; got {path}.")
    if values.ndim != 5 or values.shape[3:] != (3, 3) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"tensors must be real, of shape [X, Y, Z, 3, 3]; got {values.dtype} of "
            f"shape {values.shape}."
        )
    if isinstance(like, TensorImage) and affine is None and layout is None:
        header, layout = like.header, like.layout
        if values.shape != like.tensors.shape:
            raise ValueError(
                f"tensors has shape {values.shape}, but like has {like.tensors.shape}. "
                "For another grid, give affine and layout instead."
            )
    elif like is None and affine is not None and layout is not None:
        header = new_header(values.shape[:3], to_numpy(affine), layout, values.dtype)
    else:
        raise ValueError(
            "Give either like, an image from read_tensors, or both affine and layout."
        )
    values = np.where(np.isfinite(values).all(axis=(3, 4), keepdims=True), values, 0.0)
    skew = np.abs(values - values.swapaxes(3, 4)).max(axis=(3, 4))
    if (skew > SYMMETRY_TOLERANCE * np.abs(values).max(axis=(3, 4))).any():
        raise ValueError("tensors must be symmetric. Check the order of their axes.")
    with atomic_path(path, overwrite) as draft:
        write_components(draft, pack(values, layout), header)


def open_tensors(path: PathLike) -> NiftiFile:
    """Check the header of a file that should hold tensors."""
    file = NiftiFile.open(path)
    if len(file.shape) > 3 and file.shape[3:] in ((6,), (1, 6)):
        return file
    count = math.prod(file.shape[3:])
    guess = {1: "a scalar map such as FA", 3: "a vector or colour map"}.get(
        count, "a raw diffusion series" if len(file.shape) == 4 else "another model"
    )
    raise ValueError(
        f"{file.name} has shape {describe_shape(file.shape)}, which looks like {guess}. "
        "Give tensors, of shape X x Y x Z x 6 or X x Y x Z x 1 x 6 (FSL's dtifit writes "
        "them with --save_tensor)."
    )


def read_components(
    file: NiftiFile, layout: str | None, mask: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, TensorFormat]:
    """Return the stored ``[6, n_voxels]``, the voxels in use, and what they hold.

    Voxels are numbered in Fortran order. Those in use are not zero, and in the mask.
    """
    stored = file.read().reshape((-1, 6), order="F").T
    used = stored[0] != 0  # xx comes first in every layout
    if mask is not None:
        used &= mask.ravel(order="F")
    voxels = np.flatnonzero(used)
    declared = file.header["intent_code"] == SYMMETRIC_MATRIX
    return stored, voxels, examine(file.name, stored, voxels, layout, declared)


def write_components(path: PathLike, stored: np.ndarray, header: Any) -> None:
    """Write ``[X, Y, Z, 6]`` in the shape and precision of a tensor file's header."""
    data: np.ndarray = stored.astype(float_type(header), copy=False)
    write_image(path, data.reshape(header.get_data_shape()), header)


def new_header(grid: tuple[int, ...], affine: np.ndarray, layout: str, dtype: Any) -> Any:
    """Return the header of a tensor image that has no file to take after."""
    check_choice("layout", layout, LAYOUTS)
    if affine.shape != (4, 4) or not (
        np.isfinite(affine).all() and np.linalg.det(affine)
    ):
        raise ValueError("affine must be a finite, invertible 4 x 4 matrix.")
    header = nibabel().Nifti1Header()
    header.set_data_shape((*grid, 1, 6) if layout == "nifti" else (*grid, 6))
    header.set_data_dtype(np.float64 if np.dtype(dtype) == np.float64 else np.float32)
    header.set_qform(affine, "aligned")
    header.set_sform(affine, "aligned")
    header.set_xyzt_units("mm")
    if layout == "nifti":
        header.set_intent(SYMMETRIC_MATRIX, (3,))
    return header
