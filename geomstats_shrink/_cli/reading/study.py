"""A study as both commands see it: first by its headers, then with its data checked."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geomstats_shrink._cli.messages import count, say
from geomstats_shrink._cli.metrics import TANGENT, checking_chart, make_space
from geomstats_shrink._cli.reading.feed import Feed, Packing
from geomstats_shrink._cli.reading.frames import Frame
from geomstats_shrink._cli.reading.stored import Stored
from geomstats_shrink._cli.reading.subjects import Subject
from geomstats_shrink._cli.reading.survey import Survey, survey
from geomstats_shrink._cli.reading.workers import Workers, start_workers
from geomstats_shrink._data.summary import Geometry
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._estimator import SummaryEstimator
from geomstats_shrink.io._layouts import Content
from geomstats_shrink.io._nifti import describe_shape


@dataclass(frozen=True)
class Plan:
    """Inputs whose headers agree. ``mask`` is None if it is yet to be derived."""

    options: Namespace
    subjects: Sequence[Subject]
    frame: Frame
    stored: Stored | None
    mask: np.ndarray | None
    space: Any
    encoder: Encoder

    @classmethod
    def of(
        cls,
        options: Namespace,
        opened: tuple[Sequence[Subject], Frame] | None,
        stored: Stored | None,
    ) -> "Plan":
        """Check the subjects, the stored summaries and the mask against each other."""
        if opened is None:
            assert stored is not None
            opened = [], stored.frame
        subjects, frame = opened
        if options.layout and not frame.is_image:
            raise ValueError(
                "--layout is for NIfTI files, and these are arrays. Drop it."
            )
        if options.metric == TANGENT and (stored or options.save_summary):
            raise ValueError(
                f"--metric {TANGENT} moves with the data, so its summaries cannot be "
                "pooled. Use another metric with --save-summary and --add-summary."
            )
        mask = frame.read_mask(options.mask) if options.mask else None
        space = make_space(options.metric, frame.n)
        chart = checking_chart(options.metric, frame.n)
        if stored:
            stored.check_frame(frame, mask)
            stored.summary._geometry.check_same(Geometry.of(space, chart))
            mask = stored.summary.mask
        encoder = Encoder(chart, options.on_invalid, frame.dtype)
        return cls(options, subjects, frame, stored, mask, space, encoder)

    @property
    def n_subjects(self) -> int:
        """The number of subjects, those of the stored summaries included."""
        return len(self.subjects) + (self.stored.summary.n_samples if self.stored else 0)

    @property
    def progress(self) -> bool | None:
        """Whether to draw progress bars; None means only on a terminal."""
        return False if self.options.quiet else None

    @property
    def estimator_options(self) -> dict[str, Any]:
        """The arguments that every estimator takes."""
        return {
            # Under "raise", the survey has refused failed fits; background remains.
            "on_invalid": "clip" if self.options.on_invalid == "clip" else "omit",
            "chart": "tangent" if self.options.metric == TANGENT else None,
            "n_jobs": self.options.jobs,
        }

    @contextmanager
    def read(self) -> Iterator["Study"]:
        """Look at every subject, and settle the mask."""
        options = self.options
        with (
            start_workers(options.jobs, options.scheduler) as workers,
            tempfile.TemporaryDirectory(prefix="geomstats-shrink-") as scratch,
            # With small matrices, BLAS's own threads would only compete with ours.
            threadpool_limits(1 if self.frame.n <= 3 else workers.n_threads, "blas"),
        ):
            found = self._survey(workers, Path(scratch))
            content = found.records[0].content if found.records else None
            if self.stored:
                self.stored.check_content(self.frame.owner, content)
                content = content or self.stored.content
            if content:
                say(f"Layout: {content.layout} ({content.evidence}).")
            mask = found.majority() if self.mask is None else self.mask
            if found.records and not found.counts[mask].any():
                self._explain_empty(found)
            feed = Feed(
                [record.subject for record in found.records],
                Packing.of(mask),
                self.frame.n,
                self.frame.dtype,
                options.on_invalid,
                workers,
                self.progress,
            )
            study = Study(self, found, content, mask, feed)
            say(f"Mask: {count(mask.sum(), self.frame.site)}, {study.mask_source}.")
            yield study

    def _survey(self, workers: Workers, scratch: Path) -> Survey:
        frame, subjects = self.frame, self.subjects
        if not subjects:
            return Survey([], np.zeros(0, dtype=int), np.zeros(frame.shape, dtype=int))
        sites = f"{describe_shape(frame.shape) or 1} {frame.site}s"
        say(
            f"Reading {count(len(subjects), 'subject')}: {sites}, with {frame.n} x "
            f"{frame.n} matrices."
        )
        return survey(
            subjects, frame, self.mask, self.encoder, workers, scratch, self.progress
        )

    def _explain_empty(self, found: Survey) -> None:
        problem = f"No {self.frame.site} is valid in enough subjects."
        worst = max(found.records, key=lambda record: record.n_failed)
        try:
            if worst.n_failed and not self.frame.is_image:
                worst.subject.scan(self.mask, replace(self.encoder, policy="raise"), None)
        except ValueError as error:
            raise ValueError(f"{problem} {error}") from None
        raise ValueError(f"{problem} Check that all cover the same {self.frame.site}s.")


@dataclass(frozen=True)
class Study:
    """Subjects that have all been read once and found to agree."""

    plan: Plan
    survey: Survey
    content: Content | None
    mask: np.ndarray
    feed: Feed

    @property
    def mask_source(self) -> str:
        """Where the mask came from, in words."""
        if self.plan.mask is None:
            return "derived as those valid in at least half of the subjects"
        stored = self.plan.stored
        return f"from {stored.name if stored else self.plan.options.mask}"

    def with_neighbours(self) -> "Study":
        """Return the study with its sites on a grid, which takes more memory to feed."""
        packing = self.feed.packing.with_neighbours()
        return replace(self, feed=replace(self.feed, packing=packing))

    def add_stored(self, estimator: SummaryEstimator) -> None:
        """Pool the stored summaries with whatever the estimator has seen."""
        if self.plan.stored:
            summary = self.plan.stored.on(self.feed.packing.packed)
            if self.plan.subjects:
                summary = summary.merge(estimator.summary_)
            estimator.fit_summary(summary)
