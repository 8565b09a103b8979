"""How well risk_ and the confidence balls hold, on real studies and on the model.

Each study is drawn many times from a population whose mean is known. For each estimator
this prints the true loss over the plain mean's, what risk_ / sample_risk_ claimed, the
share of true means within the 95% balls, and their radius over the plain mean's. The data
folder is named by GEOMSTATS_SHRINK_DATA.
"""

import argparse
import itertools
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from _studies import abide_series, correlations, load_erp, load_tracts, triples
from calibration import amnesia_controls
from protocols import data_folder, load_dti, load_eeg, logm, squared_norm

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from geomstats_shrink.simulation import sample_lniw

ESTIMATORS = {
    "plain": SiteFrechetMean,
    "SURE-FM": SureFrechetMean,
    "SURE.Full": SureFullFrechetMean,
    "Auto": SureAutoFrechetMean,
}
SPATIAL = {**ESTIMATORS, "spatial": partial(SureAutoFrechetMean, spatial=True)}


class Score(NamedTuple):
    """The loss, claim and radius are relative to the plain mean's."""

    loss: float
    claim: float
    coverage: float
    radius: float
    warned: float


def resampled(population, n, rng):
    """Yield n samples drawn with replacement, and the logarithms of the true means."""
    truth = logm(population).mean(0)
    while True:
        yield population[rng.integers(len(population), size=n)], truth


def reflected(scans, mask, n, rng):
    """Yield n distinct scans, each of which may be mirrored about the mean of all.

    Five scans are too few to draw with replacement. With random signs, their residuals
    are uncorrelated errors about a known mean, and keep their pattern in space. This
    serves to test the balls; auto.py tests the risk on the scans as they are.
    """
    logs = logm(scans[:, mask])
    truth, X = logs.mean(0), np.zeros_like(scans[:n])
    while True:
        residuals = logs[rng.choice(len(logs), n, replace=False)] - truth
        values, vectors = np.linalg.eigh(
            truth + rng.choice([-1, 1], (n, 1, 1, 1)) * residuals
        )
        X[:, mask] = (vectors * np.exp(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
        yield X, truth


def simulated(n, n_sites, lambda_, rng):
    """Yield studies from the paper's model."""
    space = log_euclidean_spd(3)
    while True:
        X, means, _ = sample_lniw(
            space, n, n_sites, lambda_=lambda_, nu=15, random_state=rng
        )
        yield np.asarray(X), logm(np.asarray(means))


def score(studies, n_draws, estimators=ESTIMATORS, mask=None):
    """Return each estimator's `Score`, from sums over the draws."""
    sums = {name: np.zeros(5) for name in estimators}
    for X, truth in itertools.islice(studies, n_draws):
        inside = ... if mask is None else mask
        for name, method in estimators.items():
            with warnings.catch_warnings(record=True) as log:
                warnings.simplefilter("always")
                mean = method(log_euclidean_spd(X.shape[-1])).fit(X, mask=mask)
            errors = squared_norm(logm(np.asarray(mean.estimate_)[inside]) - truth)
            radii = np.asarray(mean.confidence_radius(0.95))[inside]
            covered = np.mean(errors <= radii**2)
            sums[name] += errors.mean(), mean.risk_, covered, radii.mean(), bool(log)
    loss, risk, _, radius, _ = sums["plain"]
    return {
        name: Score(*row / [loss, risk, n_draws, radius, n_draws])
        for name, row in sums.items()
    }


def populations(folder, rng, n_triples):
    """Yield a name, the matrices [samples, sites, N, N], and the estimators to try."""
    yield "tracts", load_tracts(folder).reshape(-1, 400, 2, 2), SPATIAL
    people = correlations(abide_series(folder)[0])
    yield "ABIDE triples", triples(people, n_triples, rng), ESTIMATORS
    yield "amnesia triples", triples(amnesia_controls(folder), n_triples, rng), ESTIMATORS
    yield "EEG cells", load_eeg(folder), ESTIMATORS
    yield "ERP classes", load_erp(folder), ESTIMATORS


def show(title, scores):
    print(f"\n{title:32}" + "".join(f"{name:>10}" for name in Score._fields))
    for name, row in scores.items():
        print(f"{name:32}" + "".join(f"{value:10.3f}" for value in row), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a slab and few draws")
    quick, rng = parser.parse_args().quick, np.random.default_rng(0)
    draws, sizes = (1, [3]) if quick else (200, [3, 6, 12])
    for name, X, estimators in populations(data_folder(), rng, 50 if quick else 500):
        for n in sizes:
            show(f"{name}, n = {n}", score(resampled(X, n, rng), draws, estimators))
    scans, mask = load_dti(data_folder())
    if quick:
        scans, mask = scans[:, 24:42, 24:42, 16:20], mask[24:42, 24:42, 16:20]
    studies = reflected(scans, mask, 3, rng)
    show("repeat scans, n = 3", score(studies, 1 if quick else 10, SPATIAL, mask))
    for n, lambda_ in itertools.product([3, 10], [10, 50]):
        studies = simulated(n, 200, lambda_, rng)
        show(f"the model, n = {n}, lambda {lambda_}", score(studies, draws))


if __name__ == "__main__":
    main()
