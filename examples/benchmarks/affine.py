"""Loss and speed under the affine-invariant metric: exact, and by two stand-ins.

The loss is the squared affine-invariant distance to the truth, relative to that of the
exact affine-invariant mean at each site. The simulated sites lie around a centre with a
given condition number, and have affine-invariant noise. "Distance" is the root mean
square distance of the true means from their centre. The EEG rows need the real data,
named by GEOMSTATS_SHRINK_DATA; their truth is the exact mean of all 16 trials. The
timing needs the ``benchmark`` extra for pyRiemann.
"""

import argparse
import importlib.util
import os
from functools import partial
from itertools import product

import geomstats.backend as gs
import numpy as np
from _measure import best_times, without_kernels
from geomstats.geometry.spd_matrices import SPDMatrices
from protocols import data_folder, load_eeg, logm, squared_norm

from geomstats_shrink import (
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)

COLUMNS = ["distance", "SURE-FM", "SURE.Full", "Auto", "Full, tangent", "Full, log-E"]


def spectral(function, matrices):
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def log_at(base, points):
    whitener = spectral(lambda x: x**-0.5, base)
    return logm(whitener @ points @ whitener)


def exp_at(base, vectors):
    root = spectral(np.sqrt, base)
    return root @ spectral(np.exp, vectors) @ root


def exact_mean(X):
    """Return the affine-invariant mean over the first axis, by gradient descent."""
    mean = spectral(np.exp, logm(X).mean(0))
    for _ in range(500):
        step = log_at(mean, X).mean(0)
        if squared_norm(step).max() < 1e-10:
            return mean
        mean = exp_at(mean, step / 2)
    raise RuntimeError("The affine-invariant mean did not converge.")


def scatter_around(rng, base, distance, count):
    """Draw 3 x 3 matrices around each base, at this root mean square distance."""
    noise = rng.standard_normal((count, *base.shape))
    return exp_at(base, (noise + noise.swapaxes(-1, -2)) * distance / np.sqrt(24))


def report(name, samples, truth):
    n, losses = truth.shape[-1], 0
    for X in samples:
        ours = [
            SureFrechetMean(SPDMatrices(n)),
            SureFullFrechetMean(SPDMatrices(n)),
            SureAutoFrechetMean(SPDMatrices(n)),
            SureFullFrechetMean(SPDMatrices(n), chart="tangent"),
            SureFullFrechetMean(log_euclidean_spd(n)),
        ]
        fitted = (gs.to_numpy(mean.fit(X).estimate_) for mean in ours)
        estimates = np.stack([exact_mean(X), *fitted])
        losses += squared_norm(log_at(truth, estimates)).mean(1)
    distance = np.sqrt(squared_norm(log_at(exact_mean(truth), truth)).mean())
    row = [distance, *losses[1:] / losses[0]]
    print(f"{name:26}" + "".join(f"{value:15.3f}" for value in row), flush=True)


def time_against_pyriemann(rng, n_sites, repeats):
    from pyriemann.geometry.mean import mean_riemann

    print(f"20 x {n_sites} matrices of size 3; seconds, and the greatest gradient")
    print(f"{'':29}SURE.Full  no kernels   mean_riemann   ratio  gradient")
    for noise, condition in ((0.5, 1), (1.5, 1), (1.5, 1000)):
        centre = np.diag(condition ** np.r_[0, 0.5, 1])
        X = scatter_around(rng, scatter_around(rng, centre, 0.5, n_sites), noise, 20)
        mean, by_site = SureFullFrechetMean(SPDMatrices(3)), X.swapaxes(0, 1).copy()
        jobs = {"ours": partial(mean.fit, X), "theirs": partial(mean_riemann, by_site)}
        jobs["plain"] = without_kernels(jobs["ours"])
        ours, theirs, plain = best_times(jobs, repeats).values()
        slope = squared_norm(log_at(gs.to_numpy(mean.sample_mean_), X).mean(0)).max()
        name = f"noise {noise}, condition {condition}"
        times = f"{ours:12.3f}{plain:12.3f}{theirs:15.3f}"
        print(f"{name:26}{times}{theirs / ours:8.1f}{slope**0.5:10.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few sites and draws")
    n_sites, n_draws = (20, 1) if parser.parse_args().quick else (500, 5)
    if importlib.util.find_spec("pyriemann"):
        time_against_pyriemann(np.random.default_rng(0), 6 * n_sites, min(n_draws, 3))

    rng = np.random.default_rng(0)
    print(f"\n{'':26}" + "".join(f"{name:>15}" for name in COLUMNS))
    for n, distance, condition in product([5, 50], [0.5, 3], [1, 1000]):
        truth = scatter_around(
            rng, np.diag(condition ** np.r_[0, 0.5, 1]), distance, n_sites
        )
        samples = [scatter_around(rng, truth, 1.5, n) for _ in range(n_draws)]
        report(f"n = {n}, condition {condition}", samples, truth)
    if not os.environ.get("GEOMSTATS_SHRINK_DATA"):
        print("The EEG rows need the real data: set GEOMSTATS_SHRINK_DATA.")
        return
    trials = load_eeg(data_folder())[:, :n_sites]
    for n in (3, 10):
        draws = rng.integers(len(trials), size=(4 * n_draws, n))
        report(f"EEG, {n} trials", trials[draws], exact_mean(trials))


if __name__ == "__main__":
    main()
