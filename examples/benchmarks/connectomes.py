"""SureConnectivity and WholeMatrixTest on ABIDE: error, size and time."""

import argparse
import time

import numpy as np
import pandas as pd
from _measure import peak_megabytes
from _studies import abide_series, correlations
from nilearn.connectome import ConnectivityMeasure
from protocols import data_folder

from geomstats_shrink import SureConnectivity, WholeMatrixTest, log_euclidean_spd


def ledoit_wolf(series):
    measure = ConnectivityMeasure(kind="correlation", standardize="zscore_sample")
    return measure.fit_transform(series)


def errors(series, n_times=None, peer=True):
    """Score estimates from the first halves against the second, in Fisher's z."""
    first = [one[: len(one) // 2][:n_times] for one in series]
    upper = (..., *np.triu_indices(series[0].shape[1], 1))
    later = np.arctanh(correlations([one[len(one) // 2 :] for one in series])[upper])
    estimates = {"raw": correlations(first)}
    estimates["SureConnectivity"] = np.asarray(SureConnectivity().fit_transform(first))
    if peer:
        estimates["Ledoit-Wolf"] = ledoit_wolf(first)
    loss = {k: np.mean((np.arctanh(C[upper]) - later) ** 2) for k, C in estimates.items()}
    return {name: loss[name] / loss["raw"] for name in list(loss)[1:]}


def size(draw, repeats):
    """Return how often the matrix, any region and any edge is found at 5%."""
    rng, found = np.random.default_rng(0), []
    for _ in range(repeats):
        C, *design = draw(rng)
        test = WholeMatrixTest(log_euclidean_spd(C.shape[-1]), 199, rng).fit(C, *design)
        least = test.pvalue_, test.region_pvalue_fwe_.min(), test.edge_pvalue_fwe_.min()
        found.append([float(p) <= 0.05 for p in least])
    return np.mean(found, axis=0)


def nulls(C, noisy, people):
    """Ways to draw a study of controls in which nothing differs but by chance."""
    controls = np.flatnonzero(people.asd == 0)

    def split(first, second, covariates=(), small_group=C):
        def draw(rng):
            rows = rng.choice(controls, first + second, replace=False)
            X = np.concatenate([small_group[rows[:first]], C[rows[first:]]])
            y = np.arange(len(rows)) >= first
            return X, y, people.iloc[rows][list(covariates)] if covariates else None

        return draw

    def predictor(rng):
        rows = rng.choice(controls, 40, replace=False)
        age = people.age.to_numpy()[rows]
        return C[rows], age + rng.normal(0, age.std(), 40), age

    return {
        "10 + 10": split(10, 10),
        "10 + 40": split(10, 40),
        "20 + 20, age and motion": split(20, 20, ("age", "motion")),
        "40, a predictor tied to age": predictor,
        "10 + 40, the 10 spread 15% more": split(10, 40, small_group=noisy),
    }


def spread_out(C, factor, about):
    """Scale the logarithms' distances from the mean of some of them."""

    def apply(function, matrices):
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * function(values)[:, None]) @ vectors.swapaxes(1, 2)

    logs = apply(np.log, C)
    return apply(np.exp, logs[about].mean(0) + factor * (logs - logs[about].mean(0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few people and regions")
    quick = parser.parse_args().quick
    series, people = abide_series(data_folder())
    people = pd.DataFrame(people).astype({"centre": "category", "sex": "category"})
    if quick:
        series, people = [one[:, :10] for one in series[::6]], people[::6]

    print("Squared error against the second halves, relative to the raw correlation's")
    for name, found in {
        "all people": errors(series),
        "the first 200": errors(series[:200]),
        "the first 12": errors(series[:12]),
        "the first 200, 30 time points": errors(series[:200], 30),
    }.items():
        print(f"{name:32}", *(f"{method} {x:.3f} " for method, x in found.items()))

    start = time.perf_counter()
    C = np.asarray(SureConnectivity().fit_transform(series))
    print(f"\nSureConnectivity on {C.shape}: {time.perf_counter() - start:.1f} s")
    test = WholeMatrixTest(log_euclidean_spd(C.shape[-1]), 99 if quick else 5000)
    start = time.perf_counter()
    peak = peak_megabytes(lambda: test.fit(C, people.asd, people.drop(columns="asd")))
    print(
        f"Autism, with four covariates: p = {test.pvalue_:.4f}, "
        f"{len(test.region_table())} regions and {len(test.edge_table())} edges, in "
        f"{time.perf_counter() - start:.1f} s and {peak:.0f} MB"
    )

    print(f"\n{'Size at 5%, on 34 regions':34}matrix  region    edge")
    C = C[:, ::3, ::3]
    noisy = spread_out(C, 1.15, people.asd.to_numpy() == 0)
    for name, draw in nulls(C, noisy, people).items():
        print(f"{name:32}", *(f"{x:7.3f}" for x in size(draw, 2 if quick else 4000)))


if __name__ == "__main__":
    main()
