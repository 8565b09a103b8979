"""Arrays whose sites are the nodes along tracts."""

import numpy as np

from geomstats_shrink._cli.measures import is_diagonal
from geomstats_shrink._cli.run import Run

_FEWEST_NODES = 20


def check_tracts(job: Run) -> None:
    """Refuse ``--tracts`` for data that it does not describe."""
    names, (_, *sites, _, n) = job.options.tracts, job.study.shape
    if job.is_image or len(sites) not in (1, 2) or n not in (2, 3):
        found = "images" if job.is_image else list(job.study.shape[1:])
        raise ValueError(
            "--tracts needs an array [tracts, nodes, N, N] or [nodes, N, N] for each "
            f"subject, with N 2 or 3; got {found}. Reshape the data, or drop it."
        )
    if names and not len(names) == len(set(names)) == _count(job):
        raise ValueError(
            f"--tracts needs a distinct name for each tract, {_count(job)} in all; got "
            f"{names}. Put quotes around a name with spaces, or give no names."
        )
    if n == 2 and len(job.study):
        first = job.study.read(0)
        axial, radial = first[..., 0, 0], first[..., 1, 1]
        if not is_diagonal(first) or (axial < radial).sum() > (axial > radial).sum():
            raise ValueError(
                "With --tracts, 2 x 2 matrices must be diag(axial, radial): diagonal, "
                "with the larger value first. The first subject's are not. Store them "
                "so, or drop --tracts."
            )


def look_like_tracts(shape: tuple[int, ...]) -> bool:
    """Tell whether site axes are a few by many."""
    return len(shape) == 2 and shape[1] >= max(_FEWEST_NODES, 2 * shape[0])


def tract_names(job: Run) -> list[str]:
    """Return the names that were given, or else the tracts' indices."""
    return job.options.tracts or [f"tract {index}" for index in range(_count(job))]


def _count(job: Run) -> int:
    return int(np.prod(job.study.shape[1:-3]))
