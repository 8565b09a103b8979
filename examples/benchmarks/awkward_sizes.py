"""The group test at awkward sizes, when the groups have the same means.

It prints the size of the moderated test, the largest effect that chance gives a small
study, and when unequal spreads draw a warning. Real data need GEOMSTATS_SHRINK_DATA.
"""

import argparse
import itertools
import os
import re
import warnings

import geomstats.backend as gs
import numpy as np
from _studies import abide_series, correlations, triples
from calibration import (
    MODERATED,
    UNEQUAL,
    amnesia_controls,
    geomstats_controls,
    make_test,
    simulate,
)
from scipy.stats import ortho_group

from geomstats_shrink import TweedieGroupTest, log_euclidean_spd
from geomstats_shrink.charts import get_chart

NOISES = ("same", "nu=2q+9", "nu=q+9", "scaled")
SCALES = {"scaled": 0.3, "wide": 1.0}  # the standard deviation of the log of the scale
# name: (group sizes, what the data hold, options of the test); see calibration.py
SPREADS = {
    "18+54, variance x4": ((18, 54), {"sd": 2}, {}),
    "18+54, variance x2": ((18, 54), {"sd": 2**0.5}, {}),
    "18+54, variance x1.2": ((18, 54), {"sd": 1.2**0.5}, {}),
    "24+36, variance x4": ((24, 36), {"sd": 2}, {}),
    "6+18, variance x4": ((6, 18), {"sd": 2}, {}),
    "3+9, variance x4": ((3, 9), {"sd": 2}, {}),
    "3+9, variance x4, moderated": ((3, 9), {"sd": 2}, MODERATED),
    "18+54, variance x4, covariates": ((18, 54), {"sd": 2, "covariates": True}, {}),
    "18+54, variance x4, missing": ((18, 54), {"sd": 2, "missing": True}, {}),
    "18+54, variance x4, unequal": ((18, 54), {"sd": 2}, UNEQUAL),
    "18+18, variance x4": ((18, 18), {"sd": 2}, {}),
    "6+6, variance x4": ((6, 6), {"sd": 2}, {}),
    "54+18, variance x4": ((54, 18), {"sd": 2}, {}),
    "18+54": ((18, 54), {}, {}),
    "3+9": ((3, 9), {}, {}),
    "2+6, moderated": ((2, 6), {"wishart": True}, MODERATED),
}


def noise(rng, kind, n, p, q):
    """Return ``[n, p, q]``, Gaussian at each site, with covariances of one kind.

    They are all the same, inverse-Wishart, or the same but for a log-normal scale. Only
    those with nu = 2q + 9 are centred on the identity.
    """
    z = rng.standard_normal((p, n, q))
    if kind.startswith("nu"):
        # With Sigma inverse-Wishart the samples are matrix t, for which an n x n Wishart
        # matrix on nu - q + n degrees of freedom serves as well as a q x q one.
        g = rng.standard_normal((p, n, n + 9 + q * (kind == "nu=2q+9")))
        z = np.linalg.solve(np.linalg.cholesky(g @ g.swapaxes(1, 2)).swapaxes(1, 2), z)
    if kind in SCALES:
        z *= rng.lognormal(0, SCALES[kind], (p, 1, 1))
    if kind != "nu=2q+9":
        z = z * np.geomspace(1, 0.1, q) @ ortho_group.rvs(q, random_state=rng)
    return z.swapaxes(0, 1) / z.std()


def draw(rng, kind, size, n, p):
    """Return ``[n, p, size, size]`` matrices whose coordinates are that `noise`."""
    space = log_euclidean_spd(size)
    z = 0.1 * noise(rng, kind, n, p, space.dim).reshape(n * p, -1)
    return get_chart(space).from_coordinates(gs.array(z)).reshape(n, p, size, size)


def moderated_size(rng, kind, size, n, p, n_tests):
    """Return the share of p-values at most 0.05, in studies of n samples at p sites."""
    space = log_euclidean_spd(size)
    test = TweedieGroupTest(space, method="mom", moderated=True, n_jobs=1)
    shares = []
    for _ in range(max(n_tests // p, 1)):
        X = draw(rng, kind, size, n, p)
        shares.append(np.mean(np.asarray(test.fit(X, np.arange(n) % 2).pvalue_) <= 0.05))
    return np.mean(shares)


def largest_effects(rng, size, method, n_sites, n_studies, n=3):
    """Return each null study's largest effect size, and if its interval reaches 0."""
    test, rows = TweedieGroupTest(log_euclidean_spd(n), method=method), []
    for _ in range(n_studies):
        X = draw(rng, "same", n, 2 * size, n_sites)
        effects = np.asarray(test.fit(X, np.arange(2 * size) % 2).effect_size_)
        interval = getattr(test, "noncentrality_interval_", None)
        reach = interval is not None and interval[effects.argmax(), 0] == 0
        rows.append((effects.max(), reach))
    return np.array(rows).T


def size_and_warning(study, **options):
    """Return the share of p-values at most 0.05, and the size that it warns of, or 0."""
    with warnings.catch_warnings(record=True) as log:
        warnings.simplefilter("always")
        pvalues = np.asarray(make_test(**options).fit(**study).pvalue_)
    told = re.search(r"reject about (\d+)%", "".join(str(w.message) for w in log))
    return np.mean(pvalues[~np.isnan(pvalues)] <= 0.05), int(told[1]) / 100 if told else 0


def random_split(rng, X, sizes):
    chosen = rng.choice(len(X), sum(sizes), replace=False)
    return {"X": X[chosen], "y": np.repeat([0, 1], sizes)}


def report(name, rows):
    sizes, told = np.array(rows).T
    warned = told > 0
    line = f"{name:36}{sizes.mean():9.3f}{warned.mean():9.3f}"
    if warned.any():
        line += f"{told[warned].mean():9.2f}{sizes[warned].mean():9.2f}"
    print(line, flush=True)


def print_grid(rng, quick):
    print("Size of the moderated test at 0.05, by the sites' covariances")
    print(f"{'N':>3}{'samples':>8}{'sites':>6}" + "".join(f"{k:>9}" for k in NOISES))
    grid = itertools.product((2, 3, 7, 14), (6, 14, 30), (50, 500, 5000))
    for size, n, p in [(7, 6, 50)] if quick else grid:
        n_tests = 100 if quick else 5000 if size == 14 else 10_000
        found = (moderated_size(rng, kind, size, n, p, n_tests) for kind in NOISES)
        print(f"{size:3}{n:8}{p:6}" + "".join(f"{x:9.3f}" for x in found), flush=True)


def print_wide(rng, quick):
    print("\nThe same at 500 sites whose noise differs widely")
    for size, n in [(3, 6)] if quick else itertools.product((2, 3, 7), (6, 14, 30)):
        found = moderated_size(rng, "wide", size, n, 500, 500 if quick else 10_000)
        print(f"{size:3}{n:8}{found:15.3f}", flush=True)


def print_effects(rng, quick):
    sites, studies = (100, 1) if quick else (5000, 40)
    print(f"\nLargest effect size at {sites} null sites: median and worst of {studies}")
    designs = (3, 4), (3, 5), (2, 4), (3, 6), (3, 8), (3, 15)
    for (n, size), method in itertools.product(designs, ("npmle", "lindsey")):
        largest, reach = largest_effects(rng, size, method, sites, studies, n)
        line = f"{np.median(largest):9.1f}{largest.max():9.1f}"
        line += f"   interval reaches 0: {reach.mean():.2f}" * (method == "npmle")
        label = f"N={n}, {size}+{size}, {method}"
        print(f"{label:22}{'not sized' if np.isnan(largest).all() else line}", flush=True)


def print_spreads(rng, quick):
    studies = 1 if quick else 100
    print(f"\n{studies} studies of 200 sites; the first group may vary more")
    print(f"{'':36}{'size':>9}{'warned':>9}{'it said':>9}{'it was':>9}")
    for name, (sizes, holds, options) in SPREADS.items():
        drawn = (simulate(rng, sizes, (200,), holds) for _ in range(studies))
        report(name, [size_and_warning(study, **options) for study in drawn])


def print_real(rng, quick):
    splits, sites = (1, 50) if quick else (200, 500)
    print(f"\n{splits} random splits of real controls, {sites} sub-networks of 3 regions")
    controls = {"geomstats": geomstats_controls()}
    if folder := os.environ.get("GEOMSTATS_SHRINK_DATA"):
        series, people = abide_series(folder)
        chosen = np.flatnonzero(people["asd"] == 0)[: 72 if quick else None]
        controls["abide"] = correlations([series[i] for i in chosen])
        controls["amnesia study"] = amnesia_controls(folder)
    designs = [(sizes, True) for sizes in ((3, 3), (7, 7), (15, 15), (4, 12))]
    designs += [(sizes, False) for sizes in ((4, 12), (6, 17), (11, 33), (18, 54))]
    for name, matrices in controls.items():
        X = triples(matrices, sites, rng)
        for sizes, moderated in (d for d in designs if sum(d[0]) <= len(X)):
            drawn = (random_split(rng, X, sizes) for _ in range(splits))
            rows = [size_and_warning(study, moderated=moderated) for study in drawn]
            report(f"{name}, {sizes[0]}+{sizes[1]}" + ", moderated" * moderated, rows)


def main():
    parts = {
        "grid": print_grid,
        "wide": print_wide,
        "effects": print_effects,
        "spreads": print_spreads,
        "real": print_real,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few sites and studies")
    parser.add_argument("--only", choices=parts, help="the grid takes the longest")
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", message=".*(size an effect|costs power|converge|are NaN)"
    )
    for name in [options.only] if options.only else parts:
        parts[name](np.random.default_rng(0), options.quick)


if __name__ == "__main__":
    main()
