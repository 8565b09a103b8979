"""What both commands leave behind: maps, tables, ``summary.json`` and the report."""

import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import geomstats.backend as gs
import numpy as np

from geomstats_shrink import __version__
from geomstats_shrink._cli.messages import count
from geomstats_shrink._cli.output import SUMMARY, write_summary, write_table
from geomstats_shrink._cli.quality import assess
from geomstats_shrink._cli.reading import stored
from geomstats_shrink._cli.reading.study import Study
from geomstats_shrink._cli.report import common, page
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._errors import warn

REPORT = "report.html"


@dataclass
class Results:
    """Collects a run's files in ``folder``, and what each one is."""

    folder: Path
    study: Study
    warnings: list[str]
    files: dict[str, str] = field(default_factory=dict)
    _writers: list[tuple[Callable[[], str], str]] = field(default_factory=list)

    def add_map(
        self, name: str, values: np.ndarray, meaning: str, outside: float = 0
    ) -> None:
        """Add a map on the study's grid; see `Frame.write_map`."""
        write = self.study.plan.frame.write_map
        self.add_file(partial(write, self.folder, name, values, outside), meaning)

    def add_file(self, write: Callable[[], str], meaning: str) -> None:
        """Add a file that ``write`` will make and name."""
        self._writers.append((write, meaning))

    def add_table(
        self, name: str, columns: Sequence[str], rows: list[dict[str, Any]], meaning: str
    ) -> None:
        """Write a table."""
        write_table(self.folder / name, columns, rows)
        self.files[name] = meaning

    def add_summary(self, summary: Summary, **extra: Any) -> None:
        """Store the estimator's summary, if that was asked for."""
        study = self.study
        if study.plan.options.save_summary:
            sites, frame = study.feed.packing.grid, study.plan.frame
            stored.store(self.folder, summary, sites, frame, study.content, extra)
            self.files[stored.NAME] = "Counts, means and scatter, for --add-summary."

    def finish(
        self,
        title: str,
        sections: Callable[[], list[str]],
        methods: str,
        fitted: dict[str, Any],
        labels: list[str] | None = None,
    ) -> None:
        """Write the maps, the quality table, the report and ``summary.json``."""
        options = self.study.plan.options
        # Compressing the maps needs no interpreter lock, so it overlaps with drawing.
        jobs: list[Callable[[], Any]] = [sections, partial(assess, self.study, labels)]
        jobs += [write for write, _ in self._writers]
        threads = self.study.feed.workers.n_threads
        body, subjects, *names = _run_all(jobs, threads)
        meanings = [meaning for _, meaning in self._writers]
        self.files = dict(zip(names, meanings, strict=True)) | self.files
        if subjects:
            self.add_table(
                "subjects.tsv", list(subjects[0]), subjects, "The quality table."
            )
        flagged = [row for row in subjects if row["flags"]]
        if flagged:
            warn(
                f"{count(len(flagged), 'subject')} flagged in the quality table, first "
                f"{flagged[0]['subject']} ({flagged[0]['flags']}). None was left out."
            )
        self.files[SUMMARY] = "Inputs, options, versions, seed and fitted values."
        versions = _versions()
        parts = [
            *common.opening(self.study, self.warnings),
            *body,
            common.quality(self.study, subjects),
            common.methods(self.study, methods),
            common.files(self.study, self.files, versions),
        ]
        page.write(self.folder / REPORT, title, parts)
        write_summary(
            self.folder,
            {
                "command": options.command,
                "created": datetime.now(timezone.utc).isoformat(timespec="seconds"),
                "arguments": options.argv,
                "options": {k: v for k, v in vars(options).items() if k != "argv"},
                "versions": versions,
                "seed": getattr(options, "seed", None),
                "inputs": self._inputs(subjects),
                "fitted": fitted,
                "warnings": self.warnings,
            },
        )

    def _inputs(self, subjects: list[dict[str, Any]]) -> dict[str, Any]:
        study, plan, content = self.study, self.study.plan, self.study.content
        return {
            "n_subjects": plan.n_subjects,
            "shape": plan.frame.shape,
            "matrix_size": plan.frame.n,
            "affine": plan.frame.affine if plan.frame.is_image else None,
            "layout": content and content.layout,
            "layout_evidence": content and content.evidence,
            "mask": study.mask_source,
            "n_sites": study.mask.sum(),
            "subjects": subjects,
        }


def _run_all(jobs: list[Callable[[], Any]], n_threads: int) -> list[Any]:
    """Run the first job here, and the others beside it."""
    with ThreadPoolExecutor(max(n_threads - 1, 1)) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(future.result() for future in others)]


def _versions() -> dict[str, str]:
    versions = {"geomstats-shrink": __version__, "python": platform.python_version()}
    for name in ("geomstats", "numpy", "scipy", "nibabel", "tfce"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"backend": gs.__name__.rpartition(".")[2]}
