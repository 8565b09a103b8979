"""The report's figures, as pieces of the page. They leave pyplot's state alone."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geomstats_shrink._cli.reading.frames import Frame
from geomstats_shrink._cli.report import page
from geomstats_shrink.plotting import plot_color_fa, plot_overlay

_WIDTH = 9.9
_DPI = 100
_DIRECTIONS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


def panels(caption: str, *draws: Callable[[Axes], object]) -> str:
    """Return plots side by side."""
    figure = Figure((_WIDTH, 3.7), _DPI)
    figure.subplots_adjust(0.08, 0.14, 0.93, 0.91, wspace=0.3)
    for ax, draw in zip(figure.subplots(1, 2), draws, strict=False):
        draw(ax)
    for ax in figure.axes[len(draws) : 2]:
        ax.remove()
    return page.picture(_png(figure), caption)


@dataclass(frozen=True)
class Mosaics:
    """Draws axial slices of images, the same way up however the files store them."""

    frame: Frame

    def color_fa(self, tensors: np.ndarray, caption: str) -> str:
        """Return the colour FA of tensors ``[X, Y, Z, 3, 3]``."""
        return self._draw(plot_color_fa, [tensors], {}, f"{caption} {self._orientation}")

    def overlay(
        self,
        values: np.ndarray,
        background: np.ndarray | None,
        caption: str,
        **style: Any,
    ) -> str:
        """Return a map, in which NaN is clear, over a grey image."""
        images = [values] if background is None else [values, background]
        return self._draw(plot_overlay, images, style, f"{caption} {self._orientation}")

    @property
    def _steps(self) -> np.ndarray:
        """The direction of each voxel axis in the world, as columns."""
        return self.frame.affine[:3, :3] / self.frame.voxel_size

    @property
    def _cut(self) -> int:
        return int(abs(self._steps[2]).argmax())

    @property
    def _orientation(self) -> str:
        if not (self.frame.header["qform_code"] or self.frame.header["sform_code"]):
            return "The files do not say which side is which."
        across, up = np.delete(abs(self._steps).argmax(axis=0), self._cut)
        return (
            f"In each slice, {_DIRECTIONS[up][1]} is up and the subject's "
            f"{_DIRECTIONS[across][1]} is on the right."
        )

    def _draw(
        self,
        plot: Callable[..., Axes],
        images: list[np.ndarray],
        style: dict[str, Any],
        caption: str,
    ) -> str:
        signs = self._steps[abs(self._steps).argmax(axis=0), range(3)]
        flips = [axis for axis in range(3) if axis != self._cut and signs[axis] < 0]
        figure = Figure((_WIDTH, _WIDTH), _DPI)
        ax = figure.add_axes((0, 0.02, 0.88, 0.96))
        images = [np.flip(image, flips) for image in images]
        plot(*images, ax=ax, axis=self._cut, voxel_size=self.frame.voxel_size, **style)
        shape = ax.get_data_ratio() * float(ax.get_aspect())
        figure.set_figheight(np.clip(0.88 * _WIDTH * shape / 0.96, 2, 5.5))
        ax.set_anchor("W")
        return page.picture(_png(figure), caption)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
