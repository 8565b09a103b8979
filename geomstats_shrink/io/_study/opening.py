"""From file names to subjects, by their headers alone."""

import os
from collections.abc import Sequence
from functools import partial

import numpy as np

from geomstats_shrink._errors import warn
from geomstats_shrink.io._arrays import ArrayFile, holds_matrices, is_array
from geomstats_shrink.io._nifti import NiftiFile, describe_shape, float_type
from geomstats_shrink.io._study.grid import Grid
from geomstats_shrink.io._study.subjects import ArraySubject, ImageSubject, Subject
from geomstats_shrink.io._tensors import open_tensors


def open_subjects(
    paths: Sequence[str], layout: str | None, key: str | None, like: Grid | None
) -> tuple[list[Subject], Grid]:
    """Open the files, and refuse any that does not go with the first or with ``like``."""
    if not paths:
        if like is None:
            raise ValueError("No files were given. Check the pattern that lists them.")
        return [], like
    _check_names(paths)
    if layout and is_array(paths[0]):
        raise ValueError("layout= is for NIfTI files, and these are arrays. Drop it.")
    if is_array(paths[0]):
        subjects, grid = _open_arrays(paths, key, like)
    else:
        subjects, grid = _open_images(paths, layout)
    if like:
        grid.check_same(like)
    return subjects, grid


def _open_images(paths: Sequence[str], layout: str | None) -> tuple[list[Subject], Grid]:
    images = [open_tensors(path) for path in paths]
    dtype = np.result_type(*{float_type(image.header) for image in images}).name
    grid, *others = (Grid(i.shape[:3], 3, dtype, i.name, i.header) for i in images)
    for other in others:
        other.check_same(grid)
    if layout is None:
        _check_one_writer(images)
    return [ImageSubject(image.name, image, layout) for image in images], grid


def _open_arrays(
    paths: Sequence[str], key: str | None, like: Grid | None
) -> tuple[list[Subject], Grid]:
    """Open a file per subject. A lone one is a stack, unless it has ``like``'s shape."""
    one = like and (*like.shape, like.n, like.n)

    def fits(shape: tuple[int, ...]) -> bool:
        return holds_matrices(shape if len(paths) > 1 or shape == one else shape[1:])

    arrays = [ArrayFile.open(path, key, fits) for path in paths]
    first = arrays[0]
    for array in arrays:
        if array.shape != first.shape:
            raise ValueError(
                f"{array.name} has shape {describe_shape(array.shape)}, but "
                f"{first.name} has {describe_shape(first.shape)}. Give one file per "
                "subject, all of one shape, or a single stack of all subjects."
            )
    if len(arrays) > 1 or first.shape == one:
        grid = _array_grid(arrays, first.shape)
        return [ArraySubject(array.name, array.read) for array in arrays], grid
    grid, rows = _array_grid(arrays, first.shape[1:]), range(first.shape[0])
    if first.member is None:
        loaders = [partial(_read_row, first, row) for row in rows]
    else:  # an archive cannot be read in parts
        loaders = [partial(np.asarray, values) for values in first.read()]
    return [ArraySubject(f"{first.name}[{row}]", loaders[row]) for row in rows], grid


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


def _array_grid(files: Sequence[ArrayFile], shape: tuple[int, ...]) -> Grid:
    if not holds_matrices(shape):
        raise ValueError(
            f"{files[0].name} has shape {describe_shape(files[0].shape)}. Give one stack "
            "[subjects, ..., N, N], or one file [..., N, N] for each of several subjects."
        )
    for file in files:
        if file.dtype == np.float16:
            raise ValueError(f"{file.name} is float16, which is too coarse. Use float32.")
    single = all(file.dtype.name == "float32" for file in files)
    return Grid(shape[:-2], shape[-1], "float32" if single else "float64", files[0].name)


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
