"""The axes to draw on, and their colour bar."""

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    # pyplot keeps global state and picks a GUI, so only callers who need it load it.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def add_colorbar(ax: Axes, colors: ScalarMappable, label: str | None) -> Colorbar:
    """Put a bar beside ``ax``, as high as the picture whatever its aspect."""
    bar = ax.inset_axes((1.02, 0, 0.03, 1))
    return ax.figure.colorbar(colors, cax=bar, label=label or "")
