"""Error rates of the group and regression tests when there is no effect.

It prints how often each design's p-values fall below three levels in simulation, how
often permutation inference finds anything there, and the same on random splits of real
controls. The second real set needs GEOMSTATS_SHRINK_DATA. Last comes the power that
moderation gains.
"""

import argparse
import itertools
import os
import warnings
from pathlib import Path

import geomstats.backend as gs
import numpy as np
from geomstats.datasets.utils import load_connectomes
from scipy.ndimage import gaussian_filter
from scipy.stats import invwishart, uniform_direction

from geomstats_shrink import TweedieGroupTest, TweedieRegressionTest, log_euclidean_spd
from geomstats_shrink.charts import get_chart

SPACE = log_euclidean_spd(3)
CHART = get_chart(SPACE)
LEVELS, FAMILY_LEVELS = (0.05, 0.01, 0.001), (0.01, 0.05, 0.2, 0.5, 0.8)
UNEQUAL, MODERATED = {"equal_covariance": False}, {"moderated": True}
WISHART, PREDICTOR = {"wishart": True}, {"predictor": True}
CONTINUOUS = {"covariates": True, "continuous": True}

# name: (group sizes, what the data hold, options of the test)
PARAMETRIC = {
    "4+4": ((4, 4), {}, {}),
    "10+10": ((10, 10), {}, {}),
    "6+6, 3 covariates": ((6, 6), {"covariates": True}, {}),
    "7 pairs": ((7, 7), {"pairs": True}, {}),
    "10 pairs, 3 covariates": ((10, 10), {"pairs": True, "covariates": True}, {}),
    "10+10, a tenth missing": ((10, 10), {"missing": True}, {}),
    "5+5+6, 3 covariates": ((5, 5, 6), {"covariates": True}, {}),
    "a predictor, 3 covariates": ((6, 6), CONTINUOUS, PREDICTOR),
    "8+8, moderated": ((8, 8), WISHART, MODERATED),
    "3+3, moderated": ((3, 3), WISHART, MODERATED),
    "5+5, moderated, 3 covariates": ((5, 5), {**WISHART, "covariates": True}, MODERATED),
    "3+3+3, moderated": ((3, 3, 3), WISHART, MODERATED),
    "5 pairs, moderated": ((5, 5), {**WISHART, "pairs": True}, MODERATED),
}
# Laws that are not exact. With "sd": 2 the first group has 4 times the other's variance.
APPROXIMATE = {
    "5 groups of 4": ((4,) * 5, {}, {}),
    "5 groups of 4, moderated": ((4,) * 5, WISHART, MODERATED),
    "6+6+6, moderated, patchy noise": ((6, 6, 6), {"patchy": True}, MODERATED),
    "8+8, unequal": ((8, 8), {"sd": 2}, UNEQUAL),
    "8+24, unequal": ((8, 24), {"sd": 2}, UNEQUAL),
    "18+18, unequal": ((18, 18), {"sd": 2}, UNEQUAL),
    "18+54, unequal": ((18, 54), {"sd": 2}, UNEQUAL),
    "54+18, unequal": ((54, 18), {"sd": 2}, UNEQUAL),
    "18+54, assumed equal": ((18, 54), {"sd": 2}, {}),
    "8+8, moderated, patchy noise": ((8, 8), {"patchy": True}, MODERATED),
}
PERMUTED = {
    "8+8": ((8, 8), {}, {}),
    "8+8, 3 covariates": ((8, 8), {"covariates": True}, {}),
    "10 pairs": ((10, 10), {"pairs": True}, {}),
    "12 pairs, 3 covariates": ((12, 12), {"pairs": True, "covariates": True}, {}),
    "8+8 in 2 blocks": ((8, 8), {"blocks": True}, {}),
    "10+10, a tenth missing": ((10, 10), {"missing": True}, {}),
    "12+12, covariates, missing": ((12, 12), {"covariates": True, "missing": True}, {}),
    "4+5, moderated": ((4, 5), {}, MODERATED),
    "6+6, moderated, 3 covariates": ((6, 6), {"covariates": True}, MODERATED),
    "7 pairs, moderated, 3 covariates": (
        (7, 7),
        {"pairs": True, "covariates": True},
        MODERATED,
    ),
    "8+8, TFCE on smooth noise": ((8, 8), {"smooth": True}, {"tfce": True}),
    "8+8, 3 covariates, skewed": ((8, 8), {"covariates": True, "skewed": True}, {}),
    "6+6+6, 3 covariates": ((6, 6, 6), {"covariates": True}, {}),
    "a predictor, 3 covariates": ((8, 8), CONTINUOUS, PREDICTOR),
}


def simulate(rng, sizes, shape, holds, noncentrality=0.0):
    """Return the arguments of ``fit``. By default the groups have the same means."""
    y = np.repeat(range(len(sizes)), sizes)
    n, arguments = len(y), {"y": y}
    z = rng.standard_normal((n, *shape, 6))
    if holds.get("skewed"):
        z = (z**2 - 1) / np.sqrt(2)
    if np.any(noncentrality):
        lengths = np.sqrt(noncentrality * (1 / (n - sizes[1]) + 1 / sizes[1]))
        z[y == 1] += lengths[..., None] * uniform_direction.rvs(6, shape, rng)
    if holds.get("wishart"):
        roots = np.linalg.cholesky(invwishart.rvs(15, 8 * np.eye(6), shape, rng))
        z = np.einsum("...ab,n...b->n...a", roots, z)
    z[y == 0] *= holds.get("sd", 1)
    if holds.get("patchy"):  # a tenth of the sites are three times as noisy
        z *= np.where(rng.random((*shape, 1)) < 0.1, 3, 1)
    if holds.get("smooth"):
        z = gaussian_filter(z, (0, 1, 1, 0))
    if holds.get("covariates"):  # related to the group, and with large effects
        covariates = arguments["covariates"] = rng.standard_normal((n, 3)) + y[:, None]
        z += np.tensordot(covariates, rng.standard_normal((3, *shape, 6)), 1)
    for name, size in (("pairs", n // 2), ("blocks", 2)):
        if holds.get(name):
            labels = arguments[name] = np.arange(n) % size
            z += 2 * rng.standard_normal((size, *shape, 6))[labels]
    X = np.asarray(CHART.from_coordinates(gs.array(0.2 * z.reshape(-1, 6))))
    X = X.reshape(n, *shape, 3, 3)
    if holds.get("continuous"):
        arguments["y"] = y + rng.exponential(size=n)
    if holds.get("missing"):
        X[rng.random((n, *shape)) < 0.1] = np.nan
    return {"X": X, **arguments}


def make_test(predictor=False, **options):
    kind = TweedieRegressionTest if predictor else TweedieGroupTest
    return kind(SPACE, **{"method": "mom", "on_invalid": "omit", "n_jobs": 1} | options)


def present(pvalues):
    values = np.asarray(pvalues)
    return values[~np.isnan(values)]


def null_pvalues(rng, design, n_sites):
    sizes, holds, options = design
    arguments = simulate(rng, sizes, (n_sites,), holds)
    return present(make_test(**options).fit(**arguments).pvalue_)


def least_pvalues(rng, design, n_studies, shape=(10, 10)):
    """Return the least family-wise p-value of each of many null studies."""
    sizes, holds, options = design
    test = make_test(n_permutations=99, random_state=rng, **options)
    studies = (simulate(rng, sizes, shape, holds) for _ in range(n_studies))
    return np.array([present(test.fit(**study).pvalue_fwe_).min() for study in studies])


def random_splits(rng, X, size, n_splits, **options):
    """Return all the p-values, and each split's least family-wise p-value."""
    test = make_test(n_permutations=99, random_state=rng, **options)
    pvalues, least = [], []
    for _ in range(n_splits):
        test.fit(X[rng.permutation(len(X))[: 2 * size]], np.repeat([0, 1], size))
        pvalues.append(present(test.pvalue_))
        least.append(present(test.pvalue_fwe_).min())
    return np.concatenate(pvalues), np.array(least)


def top_effects(rng, X, n_splits):
    """Return the raw and corrected top 1%, and how often its intervals reach 0."""
    test, rows = TweedieGroupTest(SPACE), []
    for _ in range(n_splits):
        test.fit(X, rng.permutation(len(X)) % 2)
        top = test.select(top=0.01)
        reach = test.noncentrality_interval_[top][:, 0] == 0
        values = test.noncentrality_mom_[top], test.noncentrality_[top], reach
        rows.append([np.asarray(value).mean() for value in values])
    return np.mean(rows, axis=0)


def power(rng, n_sites, moderated):
    """Return the power and the share of false discoveries at an FDR of 0.05."""
    differs = np.arange(n_sites) < n_sites // 10
    study = simulate(rng, (8, 8), (n_sites,), WISHART, 25.0 * differs)
    found = np.asarray(make_test(moderated=moderated).fit(**study).select(fdr=0.05))
    return found[differs].mean(), found[~differs].sum() / max(found.sum(), 1)


def rates(pvalues, levels=LEVELS):
    return "".join(f"{np.mean(pvalues <= level):9.4f}" for level in levels)


def geomstats_connectomes():
    triangles, _, labels = map(np.asarray, load_connectomes(as_vectors=True))
    upper = np.zeros((len(labels), 28, 28))
    upper[(slice(None), *np.triu_indices(28, 1))] = triangles
    return np.eye(28) + upper + upper.swapaxes(1, 2), labels


def geomstats_controls():
    matrices, labels = geomstats_connectomes()
    return matrices[labels == 0]


def amnesia_controls(folder):
    (path,) = (Path(folder) / "connectomes-tga").glob("*.npz")
    return np.load(path)["control"]


def sub_networks(rng, matrices, count):
    triples = np.array(list(itertools.combinations(range(matrices.shape[-1]), 3)))
    regions = rng.choice(triples, count, replace=False)
    return matrices[:, regions[:, :, None], regions[:, None]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few sites and studies")
    sites, studies = (500, 3) if parser.parse_args().quick else (100_000, 1000)
    rng = np.random.default_rng(0)
    for expected in (
        "are NaN",
        "fewer than 18",
        "size an effect",
        "varies more",
        "costs power",
    ):
        warnings.filterwarnings("ignore", message=f".*{expected}")
    levels = "".join(f"{level:9}" for level in LEVELS)

    print(f"Share of {sites} simulated sites with a p-value at most\n{'':32}{levels}")
    for name, design in (PARAMETRIC | APPROXIMATE).items():
        print(f"{name:32}{rates(null_pvalues(rng, design, sites))}", flush=True)

    error = np.sqrt(0.05 * 0.95 / studies)
    print(f"\nFamily-wise error (standard error {error:.3f} at 0.05), 99 permutations")
    print(
        f"{studies} simulated studies of 10 x 10 sites\n{'':32}"
        + "".join(f"{level:9}" for level in FAMILY_LEVELS)
    )
    for name, design in PERMUTED.items():
        least = least_pvalues(rng, design, studies)
        print(f"{name:32}{rates(least, FAMILY_LEVELS)}", flush=True)

    print(f"\n{studies} random splits of real controls, 500 sub-networks of 3 regions")
    print(f"{'':32}{levels} family-wise")
    controls = {"geomstats": geomstats_controls()}
    if folder := os.environ.get("GEOMSTATS_SHRINK_DATA"):
        controls["amnesia study"] = amnesia_controls(folder)
    for name, matrices in controls.items():
        X = sub_networks(rng, matrices, 500)
        for size, moderated in itertools.product((8, len(X) // 2), (False, True)):
            pvalues, least = random_splits(rng, X, size, studies, moderated=moderated)
            label = f"{name}, {size}+{size}" + ", moderated" * moderated
            print(f"{label:32}{rates(pvalues)}{rates(least, (0.05,))}", flush=True)

    splits = max(studies // 5, 1)
    print(f"\nNon-centrality of the top 1% in {splits} such splits, where the truth is 0")
    print(f"{'':32}{'raw':>9}{'npmle':>9}{'covered':>9}")
    for name, matrices in controls.items():
        effects = top_effects(rng, sub_networks(rng, matrices, 500), splits)
        print(f"{name:32}" + "".join(f"{value:9.2f}" for value in effects))

    print("\n8+8 samples, and a non-centrality of 25 at a tenth of the sites")
    for moderated in (False, True):
        found, false = power(rng, sites, moderated)
        print(
            f"moderated={moderated!s:6} power {found:.3f}, false discoveries {false:.3f}"
        )


if __name__ == "__main__":
    main()
