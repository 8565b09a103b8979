"""One look at every subject before the fit: checks, counts, and a sample of its sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from geomstats_shrink._cli.reading.frames import Frame
from geomstats_shrink._cli.reading.subjects import Scan, Subject
from geomstats_shrink._cli.reading.workers import Workers
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._progress import Progress
from geomstats_shrink.io._layouts import Content

_SAMPLE_SITES = 5000
_SAMPLE_ENTRIES = 2**24
_CACHE_BYTES = 2**32
# Diffusivities differ by up to 5 times between tissues, and 1000 times between units.
_UNIT_RATIO = 30


@dataclass(frozen=True)
class Record:
    """What is kept of a subject. ``sample`` is ``[m, N, N]``, NaN where not valid."""

    subject: Subject
    n_valid: int
    n_failed: int
    content: Content | None
    sample: np.ndarray

    @classmethod
    def of(cls, scan: Scan, sites: np.ndarray) -> "Record":
        """Keep the counts of a scan, and its matrices at these sites."""
        n_valid = int(np.count_nonzero(scan.valid))
        return cls(
            scan.subject, n_valid, scan.n_failed, scan.content, scan.matrices(sites)
        )


@dataclass(frozen=True)
class Survey:
    """Each subject's record, the sites sampled, and the valid count at every site."""

    records: list[Record]
    sampled: np.ndarray
    counts: np.ndarray

    def majority(self) -> np.ndarray:
        """Flag the sites that are valid in half of the subjects, and in at least two."""
        n = len(self.records)
        return np.asarray(self.counts >= max(math.ceil(n / 2), min(n, 2)))


def survey(
    subjects: Sequence[Subject],
    frame: Frame,
    mask: np.ndarray | None,
    encoder: Encoder,
    workers: Workers,
    scratch: Path,
    progress: bool | None,
) -> Survey:
    """Read every subject, stopping at the first that does not go with the first one.

    Unpacked images are left in ``scratch``, up to a few GB, to save unpacking them again.
    """
    n_sites = math.prod(frame.shape) if mask is None else np.count_nonzero(mask)
    room = 0 if workers.client else _CACHE_BYTES // (n_sites * 7 * 4)
    tasks = [(s, scratch / str(i) if i < room else None) for i, s in enumerate(subjects)]
    records: list[Record] = []
    counts = np.zeros(frame.shape, dtype=np.int32)
    with Progress("Reading", len(subjects), progress) as bar:
        first = subjects[0].scan(mask, encoder, tasks[0][1])
        sampled = _sample(
            mask, first.valid, _SAMPLE_ENTRIES // (len(subjects) * frame.n**2)
        )
        others = workers.map(partial(_look, mask, encoder, sampled), tasks[1:])
        for record, valid in chain([(Record.of(first, sampled), first.valid)], others):
            records.append(record)
            check_alike(record, records[0])
            counts += valid
            bar.advance()
    return Survey(records, sampled, counts)


def _sample(mask: np.ndarray | None, valid: np.ndarray, most: int) -> np.ndarray:
    """Draw sites, enough for some thousands to be ``valid`` as in the first subject."""
    sites = np.arange(valid.size) if mask is None else np.flatnonzero(mask)
    wanted = _SAMPLE_SITES * len(sites) // max(int(valid.sum()), 1)
    size = min(len(sites), wanted, max(most, 1))
    return np.sort(np.random.default_rng(0).choice(sites, size, replace=False))


def _look(
    mask: np.ndarray | None,
    encoder: Encoder,
    sampled: np.ndarray,
    task: tuple[Subject, Path | None],
) -> tuple[Record, np.ndarray]:
    subject, cache = task
    scan = subject.scan(mask, encoder, cache)
    return Record.of(scan, sampled), scan.valid


def check_alike(record: Record, first: Record) -> None:
    """Refuse an image whose order, units or axes are not those of ``first``."""
    name, other = record.subject.name, first.subject.name
    if record.content is None or first.content is None:
        return
    check_same_content(name, record.content, other, first.content)
    axis = _mirrored_axis(record.sample, first.sample)
    if axis:
        raise ValueError(
            f"The tensors of {name} are mirrored along {axis} against those of {other}. "
            "Fit all with one tool, and check the signs of their gradient tables."
        )


def check_same_content(name: str, ours: Content, other: str, theirs: Content) -> None:
    """Refuse another component order, or other units."""
    if ours.layout != theirs.layout:
        raise ValueError(
            f"{name} is in the {ours.layout} layout, but {other} is in the "
            f"{theirs.layout} layout, so their axes need not agree. Fit all tensors with "
            "one tool."
        )
    if not 1 / _UNIT_RATIO < ours.diffusivity / theirs.diffusivity < _UNIT_RATIO:
        raise ValueError(
            f"{name} is in other units than {other}: their median diffusivities are "
            f"{ours.diffusivity:.3g} and {theirs.diffusivity:.3g}. Rescale one."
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
