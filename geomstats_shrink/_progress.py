"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int, show: bool | None) -> tqdm:
    """Return a bar on standard error. ``show=None`` draws it only on a terminal."""
    shown = sys.stderr and sys.stderr.isatty() if show is None else show
    return tqdm(desc=label, total=total, disable=not shown, unit="")
