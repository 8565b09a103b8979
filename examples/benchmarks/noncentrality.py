"""Accuracy of the non-centrality estimates, and coverage of their intervals.

Each scene draws true non-centralities from a prior, then F statistics from those. The
yardstick is the posterior mean under that prior, which no real method knows.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from geomstats_shrink import estimate_noncentrality, fit_noncentrality

METHODS = ("mom", "lindsey", "npmle")


class Scene(NamedTuple):
    n_sites: int
    dfn: int
    dfd: int
    share: float  # of the sites that are not null
    quantile: Callable  # the quantile function of their non-centralities

    def draw(self, rng):
        truth = np.zeros(self.n_sites)
        count = round(self.share * self.n_sites)
        truth[:count] = self.quantile(rng.random(count))
        return truth, rng.noncentral_f(self.dfn, self.dfd, truth)

    def known_prior(self, f):
        """Return the posterior mean and 95% interval under the scene's own prior.

        They come from scipy's density, at 300 values of F.
        """
        atoms = np.r_[0, self.quantile((np.arange(400) + 0.5) / 400)]
        nodes = np.linspace(np.sqrt(f.min()), np.sqrt(f.max()), 300) ** 2
        mass = np.c_[
            (1 - self.share) * stats.f.pdf(nodes, self.dfn, self.dfd),
            self.share
            / 400
            * stats.ncf.pdf(nodes[:, None], self.dfn, self.dfd, atoms[1:]),
        ]
        mass /= mass.sum(axis=1, keepdims=True)
        bounds = [atoms[(mass.cumsum(1) < level).sum(1)] for level in (0.025, 0.975)]
        mean, *interval = (np.interp(f, nodes, row) for row in (mass @ atoms, *bounds))
        return mean, interval


def image(low, high):
    """Return the scene of ``simulation.two_group_scene((low, high))``."""
    signal = 15 * 2 * np.log(0.3) ** 2
    return Scene(400, 3, 56, 0.25, lambda u: signal / (high - u * (high - low)))


SCENES = {
    "image, low variance": image(0.1, 0.3),
    "image, high variance": image(0.3, 0.8),
    "sparse": Scene(5000, 6, 63, 0.05, stats.gamma(4, scale=5).ppf),
    "dense": Scene(5000, 6, 63, 1.0, stats.gamma(2, scale=5).ppf),
}


def measure(scene, rng, replications):
    """Return mean squared errors, biases at the top, and coverages of 95% intervals."""
    errors, biases, coverages = [], [], []
    for _ in range(replications):
        truth, f = scene.draw(rng)
        fits = [fit_noncentrality(f, scene.dfn, scene.dfd, method=m) for m in METHODS]
        known_mean, known_interval = scene.known_prior(f)
        gaps = np.array([*(np.asarray(fit.estimate) for fit in fits), known_mean]) - truth
        top = np.argsort(f)[-max(10, len(f) // 100) :]
        errors.append((gaps**2).mean(1))
        biases.append(gaps[:, top].mean(1))
        low, high = np.stack([np.asarray(fits[-1].interval).T, known_interval], axis=1)
        covered = (low <= truth) & (truth <= high)
        coverages.append([covered[:, at].mean(1) for at in (truth >= 0, truth > 0, top)])
    return [np.mean(rows, axis=0) for rows in (errors, biases, coverages)]


def show(title, columns, rows, digits):
    print(f"\n{title}\n{'':22}" + "".join(f"{name:>14}" for name in columns))
    for name, row in zip(SCENES, rows, strict=True):
        print(f"{name:22}" + "".join(f"{value:14.{digits}f}" for value in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws and statistics")
    replications, many = (1, 10**4) if parser.parse_args().quick else (200, 10**6)
    rng = np.random.default_rng(0)
    errors, biases, coverages = zip(
        *(measure(scene, rng, replications) for scene in SCENES.values()), strict=True
    )
    columns = [*METHODS, "known prior"]
    print(f"Averages over {replications} draws of each scene")
    show("Mean squared error", columns, errors, 2)
    ratios = [(row[2] / row[3], row[1] / row[0]) for row in errors]
    show("Ratios of those", ["npmle/known", "lindsey/mom"], ratios, 3)
    show("Bias at the top 1% (at least 10 sites)", columns, biases, 2)
    for k, name in enumerate(columns[2:]):
        rows = [row[:, k] for row in coverages]
        show(f"Coverage of 95% intervals: {name}", ["all", "non-null", "top 1%"], rows, 3)

    _, f = SCENES["sparse"]._replace(n_sites=many).draw(rng)
    print(f"\nSeconds for {many} statistics of the sparse scene")
    for label, dfd in (("one dfd", 63), ("40 values", rng.integers(24, 64, many))):
        for method in METHODS:
            start = time.perf_counter()
            estimate_noncentrality(f, 6, dfd, method=method)
            print(f"{label:12}{method:10}{time.perf_counter() - start:8.2f}")


if __name__ == "__main__":
    main()
