"""From file names to subjects, by their headers alone."""

import os
from collections.abc import Sequence
from functools import partial

import numpy as np

from geomstats_shrink._cli.reading.frames import Frame
from geomstats_shrink._cli.reading.subjects import ArraySubject, ImageSubject, Subject
from geomstats_shrink._errors import warn
from geomstats_shrink.io._arrays import ArrayFile, holds_matrices, is_array
from geomstats_shrink.io._nifti import NiftiFile, describe_shape, float_type
from geomstats_shrink.io._tensors import open_tensors


def open_files(
    paths: Sequence[str], layout: str | None, key: str | None
) -> tuple[list[Subject], Frame]:
    """Open one file per subject, and refuse any that does not go with the first."""
    _check_names(paths)
    if is_array(paths[0]):
        arrays = [ArrayFile.open(path, key) for path in paths]
        for array in arrays:
            if array.shape != arrays[0].shape:
                raise ValueError(
                    f"{array.name} has shape {describe_shape(array.shape)}, but "
                    f"{paths[0]} has {describe_shape(arrays[0].shape)}. Give one file "
                    "per subject, all of one shape, or a single stack of all subjects."
                )
        frame = _array_frame(arrays, arrays[0].shape)
        return [ArraySubject(array.name, array.read) for array in arrays], frame
    images = [open_tensors(path) for path in paths]
    first = images[0]
    for image in images[1:]:
        image.check_grid(first.shape[:3], first.affine, first.name)
    if layout is None:
        _check_one_writer(images)
    dtype = np.result_type(*{float_type(image.header) for image in images}).name
    frame = Frame(first.shape[:3], 3, dtype, first.name, first.header)
    return [ImageSubject(image, layout) for image in images], frame


def open_stack(path: str, key: str | None) -> tuple[list[Subject], Frame]:
    """Open an array ``[n_subjects, *site_shape, N, N]``."""
    if not is_array(path):
        raise ValueError(f"A stack must be a .npy or .npz file; got {path}.")
    file = ArrayFile.open(path, key, lambda shape: holds_matrices(shape[1:]))
    frame, rows = _array_frame([file], file.shape[1:]), range(file.shape[0])
    if file.member is None:
        loaders = [partial(_read_row, file, row) for row in rows]
    else:  # an archive cannot be read in parts
        loaders = [partial(np.asarray, values) for values in file.read()]
    return [ArraySubject(f"{path}[{row}]", loaders[row]) for row in rows], frame


def _read_row(file: ArrayFile, row: int) -> np.ndarray:
    return file.read()[row]


def _check_names(paths: Sequence[str]) -> None:
    seen: set[str] = set()
    for path in paths:
        if is_array(path) != is_array(paths[0]):
            raise ValueError(
                f"{path} is another kind of file than {paths[0]}. Give NIfTI images "
                "only, or .npy and .npz arrays only."
            )
        real = os.path.realpath(path)
        if real in seen:
            raise ValueError(f"{path} is listed twice. List each subject's file once.")
        seen.add(real)


def _array_frame(files: Sequence[ArrayFile], shape: tuple[int, ...]) -> Frame:
    if not holds_matrices(shape):
        raise ValueError(
            f"{files[0].name} has shape {describe_shape(files[0].shape)}. Give one stack "
            "[subjects, ..., N, N], or one file [..., N, N] for each of several subjects."
        )
    for file in files:
        if file.dtype == np.float16:
            raise ValueError(f"{file.name} is float16, which is too coarse. Use float32.")
    single = all(file.dtype.name == "float32" for file in files)
    return Frame(shape[:-2], shape[-1], "float32" if single else "float64", files[0].name)


def _check_one_writer(images: Sequence[NiftiFile]) -> None:
    """Tools that share a component order still need not share its axes."""
    first = images[0]
    for image in images:
        marks = [file.header["intent_code"] for file in (image, first)]
        comparable = all(marks) or len(image.shape) != len(first.shape)
        if comparable and _form(image) != _form(first):
            raise ValueError(
                f"{image.name} ({_form(image)}) was written by another tool than "
                f"{first.name} ({_form(first)}), so their axes need not agree. Fit all "
                "tensors with one tool; or pass layout= if order and axes are the same."
            )
    odd = next((image for image in images if _codes(image) != _codes(first)), None)
    if odd is not None:
        warn(
            f"{odd.name} has other qform and sform codes than {first.name}. Check that "
            "one pipeline made all the files."
        )


def _form(image: NiftiFile) -> str:
    code, parameter = int(image.header["intent_code"]), float(image.header["intent_p1"])
    return f"{len(image.shape)}D" + f", intent {code}, intent_p1 {parameter:g}" * (
        code > 0
    )


def _codes(image: NiftiFile) -> tuple[int, int]:
    return int(image.header["qform_code"]), int(image.header["sform_code"])
