"""Which fitted means are compared with which, and the maps of how they differ."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geomstats_shrink._cli.measures import Function, tensor_measures
from geomstats_shrink._cli.messages import warn
from geomstats_shrink._cli.run import Run

_LONGEST_NAME = 40
_CORRECTED = "The same, scaled by the correction."


@dataclass(frozen=True)
class Contrast:
    """The step from the matrices ``start`` to ``end``, over ``span`` units.

    ``name`` is for its files, ``meaning`` says what they hold, and ``words`` follow
    "higher" or "lower". Shares are taken of the matrices ``base``.
    """

    name: str
    meaning: str
    words: str
    start: np.ndarray
    end: np.ndarray
    base: np.ndarray
    span: float = 1

    def at(self, sites: np.ndarray) -> "Contrast":
        """Keep these flat sites, as ``[len(sites), N, N]``."""
        start, end, base = (
            means.reshape(-1, *means.shape[-2:])[sites]
            for means in (self.start, self.end, self.base)
        )
        return replace(self, start=start, end=end, base=base)

    def change(self, of: Function) -> np.ndarray:
        """Return the difference in a measure, or its slope."""
        return (of(self.end) - of(self.start)) / self.span


@dataclass(frozen=True)
class Fit:
    """A test's fitted ``means`` by name, their ``contrasts``, and its ``correction``."""

    means: dict[str, np.ndarray]
    contrasts: list[Contrast]
    correction: np.ndarray


def of_groups(test: Any) -> Fit:
    """Set each group against the first."""
    correction, labels = np.asarray(test.correction_), list(map(str, test.classes_))
    try:
        means = np.asarray(test.group_means_)
    except AttributeError as error:
        warn(f"There are no group means or signed maps. {error}")
        return Fit({}, [], correction)
    first = labels[0]
    contrasts = [
        Contrast(
            "difference" + f"_{name}" * (len(labels) > 2),
            f"“{label}” less “{first}”",
            f"in “{label}” than in “{first}”",
            start=means[0],
            end=mean,
            base=means[0],
        )
        for label, name, mean in zip(labels, file_names(labels), means, strict=True)
        if label != first
    ]
    return Fit(dict(zip(labels, means, strict=True)), contrasts, correction)


def of_predictor(test: Any, name: str) -> Fit:
    """Take the slope between one standard deviation below and above the mean."""
    values = test.predictor_mean_ + test.predictor_std_ * np.array([-1, 0, 1])
    low, middle, high = np.asarray(test.mean_at(values))
    words, span = f"per unit of “{name}”", 2 * test.predictor_std_
    slope = Contrast("slope", f"change {words}", words, low, high, middle, span)
    means = {"mean − 1 SD": low, "mean + 1 SD": high}
    return Fit(means, [slope], np.asarray(test.correction_))


def file_names(labels: list[str]) -> list[str]:
    """Spell labels in a-z, 0-9 and hyphens. If any is then lost, number them all."""
    plain = (unicodedata.normalize("NFKD", x).encode("ascii", "ignore") for x in labels)
    words = (re.findall("[a-z0-9]+", text.decode().lower()) for text in plain)
    names = ["-".join(parts)[:_LONGEST_NAME] for parts in words]
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{number}-{name}".rstrip("-") for number, name in enumerate(names, 1)]


def add_group_means(job: Run, fit: Fit) -> dict[str, str]:
    """Write each group's mean, and return the name of its map."""
    stem = "mean_tensor" if job.holds_tensors else "mean"
    names = [f"{stem}_{name}" for name in file_names(list(fit.means))]
    for name, (label, mean) in zip(names, fit.means.items(), strict=True):
        job.add_map(name, mean, f"The mean of “{label}”.")
    return dict(zip(fit.means, names, strict=True))


def add_signed_maps(job: Run, fit: Fit, tested: np.ndarray) -> dict[str, np.ndarray]:
    """Write each contrast, raw and corrected. Return the maps of a number per site."""
    parts: list[tuple[str, str, Function]] = [("", "Each entry", np.asarray)]
    if job.holds_tensors:
        measures = tensor_measures(job.study.shape[-1])
        parts = [(f"{m.key}_", m.name.capitalize(), m.of) for m in measures]
    maps, sites = {}, np.flatnonzero(tested)
    for contrast in fit.contrasts:
        inside = contrast.at(sites)
        for prefix, title, of in parts:
            name, raw = prefix + contrast.name, inside.change(of)
            meaning = f"{title}: {contrast.meaning}. Overstated if selected."
            twin = f"{name}_corrected"
            scaled = (raw.T * fit.correction.flat[sites]).T
            for key, rows, text in ((name, raw, meaning), (twin, scaled, _CORRECTED)):
                shape = *tested.shape, *rows.shape[1:]
                maps[key] = np.full(shape, job.background, contrast.base.dtype)
                maps[key][tested] = rows
                job.add_map(key, maps[key], text, outside=np.nan)
    return maps if job.holds_tensors else {}
