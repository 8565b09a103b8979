"""Two ways to measure an estimator's loss on real data, where the truth is unknown.

Each protocol takes a callable ``(X, mask) -> estimates`` and compares it with the plain
Log-Euclidean mean on the same draws. The losses are computed here with ``eigh``, so they
do not rest on the package. Run as a script, this scores the paper's two estimators.

The data folder is named by GEOMSTATS_SHRINK_DATA.
"""

import argparse
import os
from itertools import combinations, islice
from pathlib import Path
from typing import NamedTuple

import geomstats.backend as gs
import numpy as np

from geomstats_shrink import SureFrechetMean, SureFullFrechetMean, log_euclidean_spd


class Losses(NamedTuple):
    """The loss at each site, averaged over the draws, and that of the plain mean."""

    estimator: np.ndarray
    plain: np.ndarray

    def relative(self, where=slice(None)):
        """Return the loss relative to the plain mean's, over all sites or over some."""
        return float(self.estimator[where].mean() / self.plain[where].mean())


def data_folder():
    """Return the folder of real data, or stop with a message."""
    folder = os.environ.get("GEOMSTATS_SHRINK_DATA")
    if not folder:
        raise SystemExit("This needs the real data: set GEOMSTATS_SHRINK_DATA.")
    return Path(folder)


def load_dti(folder):
    """Return five scans [5, X, Y, Z, 3, 3], and the voxels that are valid in all."""
    with np.load(Path(folder) / "dti-repeats" / "tensors.npz") as data:
        shape, voxels = tuple(data["shape"]), tuple(data["ijk"].T)
        scans, mask = np.zeros((5, *shape, 3, 3)), np.zeros(shape, dtype=bool)
        scans[(slice(None), *voxels)], mask[voxels] = data["X"], data["all_pd"]
    return scans, mask


def load_eeg(folder):
    """Return the first 16 trials of each subject, class and band: [16, 144, 8, 8]."""
    with np.load(Path(folder) / "eeg-ssvep" / "cov.npz") as data:
        X, cells = data["X"], np.c_[data["subject"], data["event"]]
    trials = [X[(cells == cell).all(1)][:16] for cell in np.unique(cells, axis=0)]
    return np.concatenate(trials, axis=1)


def held_out_losses(estimate, scans, mask, n_scans, max_subsets=None):
    """Score fits on each subset of ``n_scans`` repeat scans against the other scans.

    The loss is the squared distance to the mean of the other scans, less that mean's own
    estimated variance. ``estimate`` gets the scans on their grid. The losses have one
    entry per voxel of the mask, in the order of ``scans[0][mask]``.
    """
    logs, losses = logm(scans[:, mask]), []
    for subset in islice(combinations(range(len(scans)), n_scans), max_subsets):
        chosen, others = list(subset), np.delete(logs, subset, axis=0)
        variance = others.var(0, ddof=1).sum((-2, -1)) / len(others)
        ours = logm(np.asarray(estimate(scans[chosen], mask))[mask])
        both = np.stack([ours, logs[chosen].mean(0)])
        losses.append(squared_norm(both - others.mean(0)) - variance)
    return Losses(*np.mean(losses, axis=0))


def resampling_losses(estimate, population, n_samples, n_draws=100, seed=0):
    """Score fits on samples drawn with replacement against the population's mean.

    ``population`` has shape [n, n_sites, N, N]. ``estimate`` gets None as its mask.
    """
    rng, logs, losses = np.random.default_rng(seed), logm(population), []
    for chosen in rng.integers(len(population), size=(n_draws, n_samples)):
        ours = logm(np.asarray(estimate(population[chosen], None)))
        both = np.stack([ours, logs[chosen].mean(0)])
        losses.append(squared_norm(both - logs.mean(0)))
    return Losses(*np.mean(losses, axis=0))


def fa_thirds(scans, mask):
    """Flag the voxels of the mask with low, middle and high FA."""
    values = np.exp(np.linalg.eigvalsh(logm(scans[:, mask]).mean(0)))
    fa = np.sqrt(4.5 * values.var(1) / (values**2).sum(1))
    third = np.searchsorted(np.quantile(fa, [1 / 3, 2 / 3]), fa)
    return [third == k for k in range(3)]


def fitting(estimator):
    """Return the callable that the protocols take, for a mean estimator."""
    return lambda X, mask: gs.to_numpy(estimator.fit(X, mask=mask).estimate_)


def logm(matrices):
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.log(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def squared_norm(matrices):
    return (matrices**2).sum((-2, -1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few draws")
    quick = parser.parse_args().quick
    (scans, mask), trials = load_dti(data_folder()), load_eeg(data_folder())
    subsets, draws = (1, 5) if quick else (None, 100)

    print("Loss relative to the plain mean")
    print(f"{'':22}{'DTI, 2 scans':>15}{'DTI, 3 scans':>15}{'EEG, 3 trials':>15}")
    for method in (SureFrechetMean, SureFullFrechetMean):
        on_dti, on_eeg = (fitting(method(log_euclidean_spd(n))) for n in (3, 8))
        row = [held_out_losses(on_dti, scans, mask, n, subsets) for n in (2, 3)]
        row.append(resampling_losses(on_eeg, trials, 3, draws))
        print(f"{method.__name__:22}" + "".join(f"{x.relative():15.3f}" for x in row))


if __name__ == "__main__":
    main()
