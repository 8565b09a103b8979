"""The paper's resampling tables, on the real data that ships with geomstats.

All the matrices of a site are its population, whose mean and covariance are the truth.
Each draw takes n of them with replacement. The tables give the average loss, with its
standard error in parentheses.
"""

import argparse

import geomstats.backend as gs
import numpy as np
from geomstats.datasets.utils import load_emg
from quickstart import control_subnetworks

from geomstats_shrink import (
    SiteFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from geomstats_shrink.charts import get_chart
from geomstats_shrink.simulation import covariance_loss, mean_loss

SAMPLE_SIZES = [10, 20, 50, 100]
ROWS = [
    "means, FM.LE",
    "means, SURE-FM",
    "means, SURE.Full",
    "covariances, sample",
    "covariances, SURE.Full",
]


def emg_covariances(window=100, margin=1000):
    """Return covariances of 8 electrodes, [240, 20, 8, 8]: 4 sessions x 5 gestures.

    Each gesture is held six times. A hold gives 40 windows, after ``margin`` time steps
    in which the hand settles.
    """
    table, sites = load_emg(), []
    table["hold"] = (table["label"] != table["label"].shift()).cumsum()
    for _, site in table.groupby(["exp", "label"]):
        holds = [
            hold.loc[:, "c0":"c7"].to_numpy(float) for _, hold in site.groupby("hold")
        ]
        steady = np.stack([hold[margin : margin + 40 * window] for hold in holds])
        sites.append(covariances(steady.reshape(-1, window, 8).swapaxes(0, 1)))
    return np.stack(sites, axis=1)


def covariances(z, ddof=1):
    """Map vectors [n, p, d] to their covariances [p, d, d]."""
    centred = (z - z.mean(0)).swapaxes(0, 1)
    return centred.swapaxes(1, 2) @ centred / (len(z) - ddof)


def resample(population, n_samples, n_draws):
    """Return the losses of each draw, in the order of ROWS."""
    space, rng = log_euclidean_spd(population.shape[-1]), np.random.default_rng(0)
    z = gs.to_numpy(get_chart(space).to_coordinates(gs.from_numpy(population)))
    true_means = SiteFrechetMean(space).fit(population).estimate_
    true_covariances, losses = covariances(z, ddof=0), []
    for chosen in rng.integers(len(population), size=(n_draws, n_samples)):
        X = population[chosen]
        fm, full = SureFrechetMean(space).fit(X), SureFullFrechetMean(space).fit(X)
        for estimate in (full.sample_mean_, fm.estimate_, full.estimate_):
            losses.append(float(mean_loss(space, estimate, true_means)))
        for estimate in (covariances(z[chosen]), full.covariance_):
            losses.append(float(covariance_loss(estimate, true_covariances)))
    return np.reshape(losses, (n_draws, len(ROWS)))


def print_table(title, population, n_draws):
    losses = np.stack([resample(population, n, n_draws) for n in SAMPLE_SIZES], axis=-1)
    errors = losses.std(0, ddof=1) / np.sqrt(n_draws)
    size, n_sites, n, _ = population.shape
    print(f"\n{title}: {n_sites} sites, each with {size} matrices of size {n}")
    print(f"{'':24}" + "".join(f"{f'n = {n}':>18}" for n in SAMPLE_SIZES))
    for name, *row in zip(ROWS, losses.mean(0), errors, strict=True):
        cells = [f"{loss:.4f} ({error:.4f})" for loss, error in zip(*row, strict=True)]
        print(f"{name:24}" + "".join(f"{cell:>18}" for cell in cells))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 2 draws, not 100")
    n_draws = 2 if parser.parse_args().quick else 100
    print_table("Connectomes", control_subnetworks(), n_draws)
    print_table("EMG", emg_covariances(), n_draws)


if __name__ == "__main__":
    main()
