"""What both jobs share: opening the study, and leaving maps, tables and a report."""

import platform
import sys
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

import geomstats.backend as gs
import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from geomstats_shrink import Summary, __version__
from geomstats_shrink._cli import output
from geomstats_shrink._cli.messages import count, warn
from geomstats_shrink._cli.metrics import CURVED, METRICS, TANGENT, make_space
from geomstats_shrink._cli.report.figures import Slices
from geomstats_shrink._cli.report.page import write_report
from geomstats_shrink.io import load_summary, open_study, save_summary

STORED = "stored_summary.npz"
_DEFAULT_MASK = "derived as those valid in at least half of the subjects"
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the NIfTI codes of metres and microns


class Run(ExitStack):
    """A job's options and inputs, and the ``files`` that it leaves in ``folder``."""

    def __init__(self, options: Namespace, folder: Path, warnings: list[str]) -> None:
        super().__init__()
        self.options, self.folder, self.warnings = options, folder, warnings
        self.stored = load_summary(*options.add_summary) if options.add_summary else None
        self.mask_file = options.add_summary[0] if self.stored else options.mask
        self.files: list[dict[str, str]] = []
        self._writing: list[Future[None]] = []

    def open(self, files: Sequence[str], other: str | None) -> None:
        """Check the headers of the subjects' files. ``other`` is a further input."""
        options, tangent = self.options, self.options.metric == TANGENT
        if options.metric in CURVED and (self.stored or options.save_summary):
            raise ValueError(
                f"With --metric {options.metric} the coordinates move with the data, so "
                "summaries cannot be pooled. Use another metric with --save-summary and "
                "--add-summary."
            )
        self.progress = False if options.quiet else None
        self.study = open_study(
            files,
            options.mask,
            options.layout,
            axes=options.axes,
            key=options.key,
            content=options.content,
            regions=options.regions,
            drop_regions=options.drop_regions or options.drop_regions == [],
            shrink_series=options.shrink_series,
            sub_networks=options.sub_networks,
            like=self.stored,
            on_invalid=options.on_invalid,
            lazy=True,  # so that a bad design is refused before any subject is read
            n_jobs=options.jobs,
            scheduler=options.scheduler,
            progress=self.progress,
        )
        self.enter_context(self.study)
        inputs = *self.study.files, other, *options.add_summary
        output.check_inputs_outside(options.output, inputs)
        self.is_image, size = self.study.affine is not None, self.study.shape[-1]
        tracts = getattr(options, "tracts", None) is not None
        self.holds_tensors = self.is_image or tracts
        self.site = "voxel" if self.is_image else "node" if tracts else "site"
        if (names := self.study.regions) is not None and names.ndim == 2:
            self.site = self.site if (names == names[0]).all() else "sub-network"
        self.background = 0 if self.is_image else np.nan  # where a map has no result
        self.estimator_options: dict[str, Any] = {
            "space": make_space(options.metric, size),
            # Under "raise", the study itself refuses the failed fits.
            "on_invalid": "clip" if options.on_invalid == "clip" else "omit",
            "chart": "tangent" if tangent else None,
            "n_jobs": options.jobs,
        }
        threads = joblib.effective_n_jobs(options.jobs or min(joblib.cpu_count(), 8))
        # With small matrices, BLAS's own threads would only compete with ours.
        self.enter_context(threadpool_limits(1 if size <= 3 else threads, "blas"))
        # Compressing the maps needs no interpreter lock, so it overlaps with the report.
        self._pool = self.enter_context(ThreadPoolExecutor(max(threads - 1, 1)))
        self._threads = threads

    @property
    def n_subjects(self) -> int:
        """The number of subjects, those of the stored summaries included."""
        return len(self.study) + (self.stored.n_samples if self.stored else 0)

    @property
    def affine_mm(self) -> np.ndarray:
        """The images' affine, in millimetres whatever the unit of their header."""
        unit = int(self.study.header["xyzt_units"]) & 7
        return np.diag([*[_MILLIMETRES.get(unit, 1)] * 3, 1]) @ self.study.affine

    def read_sites(self, sites: np.ndarray) -> np.ndarray:
        """Return the subjects' matrices at flat sites: ``[n, *sites.shape, N, N]``."""
        n, matrix = len(self.study), self.study.shape[-2:]
        found = np.empty((n, *sites.shape, *matrix))

        def read(subject: int) -> None:
            found[subject] = self.study.read(subject, sites)

        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(read, range(n if sites.size else 0)))
        return found

    def locate(self, site: int) -> str:
        """Write a flat position as an index into the sites."""
        shape = self.study.shape[1:-2]
        return str(tuple(map(int, np.unravel_index(site, shape))) if shape[1:] else site)

    def network(self, site: int) -> str | None:
        """Name a site by its regions, if it is a sub-network."""
        names: Any = self.study.regions
        return " + ".join(names[site]) if self.site == "sub-network" else None

    def add_file(self, name: str, meaning: str) -> Path:
        """List a file in the report, and return where to write it."""
        self.files.append({"name": name, "meaning": meaning})
        return self.folder / name

    def add_map(self, name: str, values: Any, meaning: str, outside: float = 0) -> None:
        """Start to write a map on the study's grid."""
        path = self.add_file(name + self.study.suffix, meaning)
        write = self.study.write_map
        self._writing.append(self._pool.submit(write, path, values, outside=outside))

    def add_matrix(self, name: str, values: Any, meaning: str) -> None:
        """Write a map. If it is one matrix, also write it as a table with names."""
        self.add_map(name, values, meaning)
        if not self.study.shape[1:-2]:
            names: Any = self.study.regions
            if names is None:
                names = [f"region {k}" for k in range(len(values))]
            path = self.add_file(f"{name}.tsv", "The same, as a table.")
            output.write_matrix(path, list(names), np.asarray(values))

    def finish(
        self,
        summary: Summary | None,
        fitted: dict[str, Any],
        columns: dict[str, Any],
        **shown: Any,
    ) -> None:
        """Write the quality table with more ``columns``, the report and the record."""
        options, study = self.options, self.study
        if summary and options.save_summary:
            meaning = "Counts, means and scatter, for --add-summary."
            save_summary(summary, self.add_file(STORED, meaning))
        record: dict[str, Any] = {
            "command": options.command,
            "created": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "arguments": options.argv,
            "options": {k: v for k, v in vars(options).items() if k != "argv"},
            "versions": _versions(),
            "seed": getattr(options, "seed", None),
            "inputs": {
                "n_subjects": self.n_subjects,
                "shape": study.shape[1:-2],
                "matrix_size": study.shape[-1],
                "affine": study.affine,
                "layout": study.layout,
                "axes": study.axes,
                "layout_evidence": study.layout_evidence,
                "notes": study.notes,
                "mask": f"from {self.mask_file}" if self.mask_file else _DEFAULT_MASK,
                "n_sites": study.mask.sum(),
                "subjects": self._assess(columns),
            },
            "fitted": fitted,
            "warnings": self.warnings,
        }
        self.add_file(
            output.SUMMARY, "Inputs, options, versions, seed and fitted values."
        )
        shown |= {"job": self, "site": self.site, "metric": METRICS[options.metric].title}
        slices = Slices(study, self.affine_mm) if self.is_image else None
        template = shown.pop("template", options.command)
        write_report(self.folder, template, slices=slices, **record, **shown)
        for written in self._writing:
            written.result()
        output.write_summary(self.folder, record)

    def _assess(self, columns: dict[str, Any]) -> list[dict[str, Any]]:
        table = self.study.quality_table(self.estimator_options["space"])
        for name, values in columns.items():
            table.insert(1, name, values)
        rows = table.to_dict("records")
        if rows:
            path = self.add_file("subjects.tsv", "The quality table.")
            output.write_table(path, list(table), rows)
        if flagged := [row for row in rows if row["flags"]]:
            warn(
                f"{count(len(flagged), 'subject')} flagged in the quality table, first "
                f"{flagged[0]['subject']} ({flagged[0]['flags']})."
                + " None was left out."
                * all(row["valid"] for row in flagged)
            )
        return rows


def _versions() -> dict[str, str]:
    versions = {"geomstats-shrink": __version__, "python": platform.python_version()}
    kernels = ["numba"] if "numba" in sys.modules else []  # only if they were needed
    for name in ("geomstats", "numpy", "scipy", "nibabel", "tfce", *kernels):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"backend": gs.__name__.rpartition(".")[2]}
