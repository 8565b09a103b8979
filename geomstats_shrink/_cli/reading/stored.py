"""Stored summaries, with what the command records in them about the images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink._cli.reading.frames import Frame
from geomstats_shrink._cli.reading.survey import check_same_content
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Summary, check_same_frame
from geomstats_shrink._errors import warn
from geomstats_shrink.io import load_summary, save_summary
from geomstats_shrink.io._layouts import Content
from geomstats_shrink.io._nifti import describe_shape
from geomstats_shrink.io._tensors import new_header

NAME = "stored_summary.npz"
_HEADER_FIELDS = ("qform_code", "sform_code", "xyzt_units", "intent_code", "intent_p1")


@dataclass(frozen=True)
class Stored:
    """The pool of the summaries that a run adds. ``name`` is the first one's file."""

    name: str
    summary: Summary

    @classmethod
    def load(cls, paths: Sequence[str]) -> "Stored":
        """Read and merge the files, naming any that does not go with the first."""
        pool = cls(paths[0], load_summary(paths[0]))
        seen = {_fingerprint(pool.summary): paths[0]}
        for path in paths[1:]:
            added = cls(path, load_summary(path))
            if _fingerprint(added.summary) in seen:
                raise ValueError(
                    f"{path} holds the same subjects as "
                    f"{seen[_fingerprint(added.summary)]}. Add each summary once."
                )
            seen[_fingerprint(added.summary)] = path
            pool.check_content(path, added.content)
            try:
                pool = cls(pool.name, pool.summary.merge(added.summary))
            except ValueError as error:
                raise ValueError(
                    f"{path} does not go with {pool.name}. {error}"
                ) from None
        return pool

    @property
    def content(self) -> Content | None:
        """The layout and scale of the images, if they were recorded."""
        known = self.summary._frame
        if "diffusivity" not in known:
            return None
        return Content(known["layout"], f"from {self.name}", known["diffusivity"])

    @property
    def labels(self) -> list[str]:
        """The group labels."""
        return list(map(str, self.summary._model.conditions or self.summary._groups))

    @property
    def levels(self) -> dict[str, list[str]]:
        """The categories of the covariates that are not numbers."""
        return self.summary._frame.get("levels", {})

    @property
    def frame(self) -> Frame:
        """The frame of the images or arrays that were summarised."""
        summary, known, header = self.summary, self.summary._frame, None
        shape = summary.mask.shape
        if "header" in known:
            affine, fields = np.array(known["affine"]), known["header"]
            header = new_header(shape, affine, known["layout"], summary._dtype)
            header.set_data_shape((*shape, *fields["components"]))
            for field in _HEADER_FIELDS:
                header[field] = fields[field]
        return Frame(shape, summary._geometry.n, summary._dtype, self.name, header)

    def check_frame(self, frame: Frame, mask: np.ndarray | None) -> None:
        """Refuse new subjects on another grid, or another mask."""
        ours, problem = self.summary.mask, None
        if ours.shape != frame.shape:
            shapes = " against ".join(map(describe_shape, (ours.shape, frame.shape)))
            problem = f"The grids differ: {shapes}. Register all scans to one template."
        elif mask is not None and not np.array_equal(mask, ours):
            problem = "The masks differ. Drop mask= to use that of the summary."
        elif frame.is_image and "affine" not in self.summary._frame:
            warn(f"{self.name} records no affine, so only its shape could be checked.")
        elif frame.is_image:
            try:
                check_same_frame(self.summary._frame, {"affine": frame.affine})
            except ValueError as error:
                problem = str(error)
        if problem:
            raise ValueError(f"{self.name} does not go with {frame.owner}. {problem}")

    def check_content(self, name: str, content: Content | None) -> None:
        """Refuse images in another layout or other units."""
        if content and self.content:
            check_same_content(name, content, self.name, self.content)

    def on(self, sites: Sites) -> Summary:
        """Return the summary with its sites laid out another way."""
        return replace(self.summary, _sites=sites)


def store(
    folder: Path,
    summary: Summary,
    sites: Sites,
    frame: Frame,
    content: Content | None,
    extra: dict[str, Any],
) -> None:
    """Save a summary of these sites, with all that a later run checks it against."""
    known = dict(extra)
    if content:
        fields = {field: frame.header[field].item() for field in _HEADER_FIELDS}
        known |= {
            "affine": frame.affine.tolist(),
            "layout": content.layout,
            "diffusivity": content.diffusivity,
            "header": {**fields, "components": frame.header.get_data_shape()[3:]},
        }
    save_summary(replace(summary, _sites=sites, _frame=known), folder / NAME)


def _fingerprint(summary: Summary) -> tuple[float, ...]:
    return tuple(float(abs(group.mean).sum()) for group in summary._groups.values())
