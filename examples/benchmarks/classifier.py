"""Accuracy of SureMinimumDistanceToMean with few trials, beside pyRiemann's classifiers.

Each person of the SSVEP study trains on a few trials per class and is tested on the rest.
The other eleven give the reference. For pyRiemann the three bands are the blocks of one
matrix, which has the same distances.
"""

import argparse

import numpy as np
from geomstats.geometry.spd_matrices import SPDMatrices
from protocols import data_folder
from pyriemann.classification import MDM
from pyriemann.transfer import TLCenter, decode_domains, encode_domains
from scipy.linalg import block_diag

from geomstats_shrink import SureMinimumDistanceToMean, log_euclidean_spd


def load(folder):
    with np.load(folder / "eeg-ssvep" / "cov.npz") as data:
        return data["X"].astype(float), data["event"], data["subject"]


def splits(y, subject, n_trials, repeats):
    """Yield a person, and the rows of their training and test trials."""
    rng = np.random.default_rng(0)
    for person in np.repeat(np.unique(subject), repeats):
        own = np.flatnonzero(subject == person)
        drawn = [rng.choice(own[y[own] == c], n_trials, False) for c in np.unique(y)]
        yield person, np.ravel(drawn), np.setdiff1d(own, drawn)


def ours(space, X, y, subject, shrunk):
    """Return a function that scores one split."""
    plain = SureMinimumDistanceToMean(space)
    references = {
        person: plain.fit(X[subject != person], y[subject != person]).mean_estimates_
        for person in np.unique(subject)[: None if shrunk else 0]
    }

    def score(person, train, test):
        classifier = SureMinimumDistanceToMean(space, references.get(person))
        return classifier.fit(X[train], y[train]).score(X[test], y[test])

    return score


def theirs(X, y, subject, transfer):
    """Do so for pyRiemann's MDM: alone, or on everyone's recentred trials."""
    X = np.array([block_diag(*bands) for bands in X])

    def centring(rows, target):
        labels = encode_domains(X[rows], y[rows], subject[rows].astype(str))[1]
        centre = TLCenter(str(target))
        return (
            centre,
            centre.fit_transform(X[rows], labels),
            decode_domains(X[rows], labels),
        )

    if transfer:
        everyone = np.empty_like(X)
        for person in np.unique(subject):
            everyone[subject == person] = centring(subject == person, person)[1]

    def score(person, train, test):
        if not transfer:
            return MDM().fit(X[train], y[train]).score(X[test], y[test])
        (centre, own, _), others = centring(train, person), subject != person
        pooled = MDM().fit(np.r_[everyone[others], own], np.r_[y[others], y[train]])
        return pooled.score(centre.transform(X[test]), y[test])

    return score


def accuracy(score, y, subject, n_trials, repeats):
    return np.mean([score(*split) for split in splits(y, subject, n_trials, repeats)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two people, one split")
    quick = parser.parse_args().quick
    X, y, subject = load(data_folder())
    if quick:
        kept = np.isin(subject, np.unique(subject)[:2])
        X, y, subject = X[kept, :1], y[kept], subject[kept]
    counts, data = (2,) if quick else (1, 2, 4, 8), (X, y, subject)
    methods = {
        "Log-Euclidean, no reference": ours(log_euclidean_spd(8), *data, False),
        "Log-Euclidean, reference": ours(log_euclidean_spd(8), *data, True),
        "affine-invariant, no reference": ours(SPDMatrices(8), *data, False),
        "affine-invariant, reference": ours(SPDMatrices(8), *data, True),
        "pyRiemann's MDM": theirs(*data, False),
        "pyRiemann's MDM, recentred": theirs(*data, True),
    }
    print(f"{'trials per class':32}", *(f"{n:6}" for n in counts))
    for name, score in methods.items():
        found = (accuracy(score, y, subject, n, 1 if quick else 5) for n in counts)
        print(f"{name:32}", *(f"{x:6.3f}" for x in found), flush=True)


if __name__ == "__main__":
    main()
