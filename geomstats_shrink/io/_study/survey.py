"""One look at every subject before any fit: checks, the mask, and a sample of sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from geomstats_shrink._data.frames import check_same_frame
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._errors import plural
from geomstats_shrink._progress import progress_bar
from geomstats_shrink.io._layouts import TensorFormat
from geomstats_shrink.io._nifti import describe_shape
from geomstats_shrink.io._study.grid import Grid
from geomstats_shrink.io._study.subjects import Record, Subject
from geomstats_shrink.io._study.workspace import LOG, Workspace

_SAMPLE_SITES = 5000
_SAMPLE_ENTRIES = 2**24
_ROOM = 2**32  # bytes in the scratch folder


@dataclass(frozen=True)
class Survey:
    """Each subject's record, the sites ``sampled`` in them, and what they have settled.

    ``format`` is that of the images of ``owner``, the first file.
    """

    records: list[Record]
    sampled: np.ndarray
    mask: np.ndarray
    mask_is_default: bool
    owner: str
    format: TensorFormat | None


def survey(
    subjects: Sequence[Subject],
    grid: Grid,
    mask: np.ndarray | None,
    encoder: Encoder,
    workspace: Workspace,
    like: Survey | None,
) -> Survey:
    """Read every subject, stopping at one that does not go with the first or ``like``."""
    if not subjects:
        if mask is None:
            raise ValueError("The study has no subjects. Give some.")
        known = like.format if like else grid.format
        return Survey([], np.zeros(0, int), mask, False, grid.owner, known)
    n = len(subjects)
    say = LOG.debug if not (like and like.records) else lambda _: None  # said it once
    sites = f"{describe_shape(grid.shape)} {grid.site}s, with " * bool(grid.shape)
    say(f"Reading {plural(n, 'subject')}: {sites}{grid.n} x {grid.n} matrices.")
    if grid.notes:
        say(f"Read as: {'; '.join(grid.notes)}.")
    records: list[Record] = []
    counts, used, folder = np.zeros(grid.shape, dtype=np.int32), 0, workspace.scratch
    with progress_bar("Reading", n, workspace.progress) as bar:
        pick = partial(_sample, mask, _SAMPLE_ENTRIES // (n * grid.n**2))
        if like and like.records:
            pick = partial(_same, like.sampled)
        first, valid = subjects[0].check(mask, encoder, pick, folder)
        if like:
            _check_alike(first, like)
        owner = first.subject.name
        found = Survey(records, pick(valid), valid, mask is None, owner, first.format)
        pick = partial(_same, found.sampled)
        tasks = (
            partial(s.check, mask, encoder, pick, folder if used < _ROOM else None)
            for s in subjects[1:]
        )
        for record, flags in chain([(first, valid)], workspace.run(tasks)):
            _check_alike(record, found)
            records.append(record)
            counts += flags
            used += record.subject.in_scratch
            bar.update()

    if first.format:
        say(f"Layout: {first.format.layout} ({first.format.evidence}).")
    majority = np.asarray(counts >= max(math.ceil(n / 2), min(n, 2)))
    found = replace(found, mask=majority if mask is None else mask)
    if not counts[found.mask].any():
        raise ValueError(_why_empty(records, grid, mask, encoder))
    source = ", derived as those valid in at least half of the subjects" * (mask is None)
    if grid.shape:
        say(f"Mask: {plural(found.mask.sum(), grid.site)}{source}.")
    return found


def _sample(mask: np.ndarray | None, most: int, valid: np.ndarray) -> np.ndarray:
    """Draw sites, enough for some thousands to be ``valid`` as in the first subject."""
    sites = np.arange(valid.size) if mask is None else np.flatnonzero(mask)
    wanted = _SAMPLE_SITES * len(sites) // max(int(valid.sum()), 1)
    size = min(len(sites), wanted, max(most, 1))
    return np.sort(np.random.default_rng(0).choice(sites, size, replace=False))


def _same(sites: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return sites


def _check_alike(record: Record, others: Survey) -> None:
    """Refuse an image whose order, units or axes are not those of the others."""
    name = record.subject.name
    if record.format is None or others.format is None:
        return
    check_same_frame(vars(record.format), vars(others.format), name, others.owner)
    axis = others.records and _mirrored_axis(record.sample, others.records[0].sample)
    if axis:
        raise ValueError(
            f"The tensors of {name} are mirrored along {axis} against those of "
            f"{others.owner}. Fit all with one tool, and check the signs of their "
            "gradient tables."
        )


def _mirrored_axis(ours: np.ndarray, theirs: np.ndarray) -> str | None:
    """Mirroring an axis turns the signs of the two off-diagonal entries that have it."""
    rows, cols = (1, 0, 0), (2, 2, 1)  # the entries without x, without y and without z
    signs = np.sign(ours[:, rows, cols]) * np.sign(theirs[:, rows, cols])
    signs = signs[~np.isnan(signs).any(axis=1)]
    clear = max(0.2 * len(signs), 5 * math.sqrt(len(signs)))
    agreement = signs.sum(axis=0)
    if np.sum(agreement < -clear) == 2 and agreement.max() > clear:
        return "xyz"[agreement.argmax()]
    return None


def _why_empty(
    records: list[Record], grid: Grid, mask: np.ndarray | None, encoder: Encoder
) -> str:
    worst = max(records, key=lambda record: record.n_failed)
    cause = f"Check that all cover the same {grid.site}s."
    try:
        if worst.n_failed and not grid.is_image:
            strict = replace(encoder, policy="raise")
            worst.subject.check(mask, strict, np.flatnonzero, None)
    except ValueError as error:
        cause = str(error)
    return f"No {grid.site} is valid in enough subjects. {cause}"
