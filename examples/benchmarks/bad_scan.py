"""What robust=True saves when one scan is spoilt, and what it costs when none is.

Losses are relative to that of the plain mean of the same people's clean data. The data
folder is named by GEOMSTATS_SHRINK_DATA.
"""

import argparse
import warnings

import numpy as np
from _studies import abide_series, correlations, load_tracts, triples
from protocols import (
    data_folder,
    fitting,
    held_out_losses,
    load_dti,
    load_eeg,
    logm,
    resampling_losses,
    squared_norm,
)

from geomstats_shrink import SiteFrechetMean, SureAutoFrechetMean, log_euclidean_spd


def spiked(series, size, rng):
    """Add noise of this standard deviation at four time points, mostly common to all."""
    times = rng.choice(len(series), 4, replace=False)
    common, own = rng.choice([-1, 1], (4, 1)), rng.standard_normal((4, series.shape[1]))
    series = series.copy()
    series[times] += size * (common + 0.3 * own)
    return series


def spoilt_losses(series, size, n_sites, n_draws):
    """Return the losses of the plain mean, Auto and robust Auto, for six people."""
    space, rng = log_euclidean_spd(3), np.random.default_rng(0)

    def cut(people):  # always the same triples
        return triples(correlations(people), n_sites, np.random.default_rng(1))

    population, losses = cut(series), np.zeros(4)
    truth = logm(population).mean(0)
    for _ in range(n_draws):
        chosen = rng.choice(len(series), 6, replace=False)
        clean, X = population[chosen], population[chosen]
        X[0] = cut([spiked(series[chosen[0]], size, rng)])[0]
        fits = [
            SiteFrechetMean(space).fit(clean),
            SiteFrechetMean(space).fit(X),
            SureAutoFrechetMean(space).fit(X),
            SureAutoFrechetMean(space, robust=True).fit(X),
        ]
        losses += [
            squared_norm(logm(np.asarray(f.estimate_)) - truth).sum() for f in fits
        ]
    return losses[1:] / losses[0]


def clean_cost(protocol, size):
    """Return robust Auto's loss over Auto's, on the same draws."""
    space = log_euclidean_spd(size)
    robust, usual = (
        protocol(fitting(SureAutoFrechetMean(space, robust=flag))).relative()
        for flag in (True, False)
    )
    return robust / usual


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few sites and draws")
    quick, folder = parser.parse_args().quick, data_folder()
    sites, draws = (50, 1) if quick else (500, 100)
    warnings.filterwarnings("ignore", "Shrinkage is expected to do harm")  # in some draws
    series, _ = abide_series(folder)
    print(f"{'size of the spikes':20}{'plain':>10}{'Auto':>10}{'robust':>10}")
    for size in [20] if quick else [0, 5, 10, 20, 40]:
        row = spoilt_losses(series, size, sites, draws)
        print(f"{size:<20}" + "".join(f"{x:10.2f}" for x in row), flush=True)

    print("\nOn clean data, the loss with robust=True over the loss without")
    for name, X in {
        "ABIDE triples": triples(correlations(series), sites, np.random.default_rng(1)),
        "tracts": load_tracts(folder).reshape(-1, 400, 2, 2),
        "EEG cells": load_eeg(folder),
    }.items():
        for n in [6] if quick else [3, 6, 12, 48]:
            cost = clean_cost(
                lambda fit, X=X, n=n: resampling_losses(fit, X, n, draws), X.shape[-1]
            )
            print(f"{f'{name}, n = {n}':30}{cost:10.3f}", flush=True)
    if not quick:
        scans, mask = load_dti(folder)
        cost = clean_cost(lambda fit: held_out_losses(fit, scans, mask, 3), 3)
        print(f"{'repeat scans, n = 3':30}{cost:10.3f}")


if __name__ == "__main__":
    main()
