"""Shrinkage and the size of the tests, on spaces that have no chart.

The true means lie about one point at a root mean square distance, the spread, and the
samples lie about them at another, the noise. Losses are relative to the exact plain
mean's. The size is the share of true nulls that a test at 5% rejects.
"""

import argparse
import time
import warnings

import numpy as np
from _spaces import SPACES, call, study

from geomstats_shrink import (
    SureAutoFrechetMean,
    SureFullFrechetMean,
    TweedieGroupTest,
    TweedieRegressionTest,
)
from geomstats_shrink.simulation import mean_loss

# name: spread and noise
SCENES = {"close": (0.2, 0.45), "apart": (0.7, 0.45)}


def gains(rng, name, n_sites, spread, noise):
    """Return two losses, the one that SURE.Full claims, its coverage, and its time."""
    space, X, truth = study(name, rng, 5, (n_sites,), spread, noise)
    start = time.perf_counter()
    full = SureFullFrechetMean(space).fit(X)
    seconds, auto = time.perf_counter() - start, SureAutoFrechetMean(space).fit(X)
    plain, *losses = (
        float(mean_loss(space, estimate, truth))
        for estimate in (full.sample_mean_, full.estimate_, auto.estimate_)
    )
    errors = call(space, "squared_dist", full.estimate_, truth)
    covered = np.mean(errors <= np.asarray(full.confidence_radius()) ** 2)
    return *np.divide(losses, plain), float(full.risk_) / plain, covered, seconds


def sizes(rng, name, n_sites, noise=0.45):
    """Return the size for 8 + 8 samples, for 8 + 4 + 4, and for a skewed predictor."""
    space, X, _ = study(name, rng, 16, (n_sites,), 0.3, noise)
    designs = [
        (TweedieGroupTest, np.arange(16) % 2),
        (TweedieGroupTest, np.arange(16) % 4 % 3),
        (TweedieRegressionTest, rng.exponential(size=16)),
    ]
    tests = (kind(space, method="mom").fit(X, y) for kind, y in designs)
    return [np.mean(np.asarray(test.pvalue_) < 0.05) for test in tests]


def show(name, values, digits):
    print(f"{name:30}" + "".join(f"{x:11.{digits}f}" for x in values), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few sites")
    n_sites, n_tests = (12, 5) if parser.parse_args().quick else (2000, 10_000)
    rng = np.random.default_rng(0)
    for expected in ("may not be unique", "may be unique", "do harm"):
        warnings.filterwarnings("ignore", message=f".*{expected}")

    columns = "SURE.Full", "Auto", "claimed", "95% balls", "seconds"
    print(f"5 samples at {n_sites} sites\n{'':30}" + "".join(f"{c:>11}" for c in columns))
    for name in SPACES:
        for scene, distances in SCENES.items():
            show(f"{name}, {scene}", gains(rng, name, n_sites, *distances), 2)

    columns = "8 + 8", "8 + 4 + 4", "predictor"
    print(f"\nSize over {n_tests} sites\n{'':30}" + "".join(f"{c:>11}" for c in columns))
    for name in SPACES:
        show(name, sizes(rng, name, n_tests), 3)
    show("affine-invariant, noise 3", sizes(rng, "affine-invariant", n_tests, 3), 3)


if __name__ == "__main__":
    main()
