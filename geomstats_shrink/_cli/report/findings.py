"""What the report of ``compare`` draws: the first findings, and profiles of tracts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geomstats_shrink._cli.clusters import Findings
from geomstats_shrink._cli.contrasts import Fit
from geomstats_shrink._cli.measures import Measure, is_diagonal
from geomstats_shrink._cli.report.figures import can_draw
from geomstats_shrink._cli.run import Run
from geomstats_shrink._cli.statements import Statement
from geomstats_shrink._cli.tracts import look_like_tracts, tract_names
from geomstats_shrink.diffusion import fractional_anisotropy
from geomstats_shrink.io import Participants

_MOST_FINDINGS = 4
_MOST_TRACTS = 8


class Peak(NamedTuple):
    """A finding's row, its statements, and the subjects' matrices at its peak."""

    row: dict[str, Any]
    statements: list[Statement]
    subjects: np.ndarray


class Profile(NamedTuple):
    """A tract's matrices ``[n, nodes, N, N]``, their groups, and its selected nodes."""

    name: str
    matrices: np.ndarray
    groups: np.ndarray
    selected: np.ndarray


@dataclass(frozen=True)
class Exhibits:
    """The data behind the figures of a comparison."""

    job: Run
    people: Participants | None
    fit: Fit
    measures: list[Measure]
    findings: Findings
    rows: list[dict[str, Any]]
    statements: list[list[Statement]]

    @cached_property
    def peaks(self) -> list[Peak]:
        """The findings that are drawn."""
        sites = self.findings.peaks[: _MOST_FINDINGS if self.fit.contrasts else 0]
        subjects = self.job.read_sites(sites).swapaxes(0, 1)
        return list(map(Peak, self.rows, self.statements, subjects))

    @cached_property
    def background(self) -> np.ndarray:
        """The FA of the first fitted mean, or else the mask."""
        mask = self.job.study.mask
        grey = mask.astype(float)
        if self.fit.contrasts:
            grey[mask] = fractional_anisotropy(self.fit.contrasts[0].base[mask])
        return grey

    def change(self, statement: Statement, measure: Measure) -> np.ndarray:
        """Map the raw change in a measure at the selected sites."""
        sites = np.flatnonzero(self.findings.map)
        values = np.full(self.findings.map.shape, np.nan)
        values.flat[sites] = statement.contrast.at(sites).change(measure.of)
        return values

    @cached_property
    def may_be_tracts(self) -> bool:
        """Whether the data are diagonal matrices that ``--tracts`` could describe."""
        _, *sites, _, n = self.job.study.shape
        fits = not self.job.holds_tensors and len(sites) in (1, 2) and n in (2, 3)
        return fits and self._diagonal

    @property
    def along(self) -> list[Measure]:
        """The measures of the profiles."""
        return [measure for measure in self.measures if measure.scale is None]

    @cached_property
    def profiles(self) -> list[Profile]:
        """The tracts that are drawn: of many, those with most selected nodes."""
        job, shape = self.job, self.findings.map.shape
        guessed = not job.is_image and look_like_tracts(shape) and self._diagonal
        if not (self.fit.means and (guessed or job.options.tracts is not None)):
            return []
        selected, names = np.atleast_2d(self.findings.map) > 0, tract_names(job)
        drawn = np.sort(np.argsort(-selected.sum(axis=1), kind="stable")[:_MOST_TRACTS])
        sites = np.arange(selected.size).reshape(selected.shape)[drawn]
        if self.people and not job.stored:
            matrices, groups = job.read_sites(sites), self.groups
        else:
            means = np.array(list(self.fit.means.values()))
            matrices = means.reshape(len(means), -1, *means.shape[-2:])[:, sites]
            groups = self._drawn(np.array(list(self.fit.means)))
        return [
            Profile(names[tract], matrices[:, k], groups, selected[tract])
            for k, tract in enumerate(drawn)
            if np.isfinite(matrices[:, k]).any()
        ]

    @cached_property
    def numbered(self) -> dict[str, int]:
        """Numbers that stand for the groups, if the figures' font lacks a letter."""
        names = [] if can_draw("".join(self.fit.means)) else self.fit.means
        return {name: number for number, name in enumerate(names, 1)}

    @property
    def groups(self) -> np.ndarray:
        """The subjects' groups as they are drawn. A predictor is cut at its mean."""
        assert self.people
        y = self.people.y
        if self.job.options.predictor:
            return np.where(y < y.mean(), f"< {y.mean():.4g}", f"≥ {y.mean():.4g}")
        return self._drawn(y)

    def _drawn(self, names: np.ndarray) -> np.ndarray:
        return np.array([self.numbered.get(name, name) for name in names])

    @cached_property
    def _diagonal(self) -> bool:
        return bool(self.fit.means) and all(map(is_diagonal, self.fit.means.values()))
