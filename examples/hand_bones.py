"""Estimate the directions of the bones of a hand, which are points on a sphere.

The data are the 52 hands that ship with geomstats, from the SHREC 2017 track of De Smedt
and others. Each is in one of two poses. A site is one finger bone in one pose. A few
hands are drawn with replacement, so the mean of all the hands in a pose is the truth.

Directions are taken in two ways. Seen from the bone before, they lie close together. Seen
from the camera they lie all over the sphere, where shrinkage has no good target.
"""

import argparse
import warnings

import numpy as np
from geomstats.datasets.utils import load_hands
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFullFrechetMean,
    TweedieGroupTest,
)
from geomstats_shrink.simulation import mean_loss

SPHERE = Hypersphere(2)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def directions():
    """Return the bones' directions [52, 15, 3] in both ways, and each hand's pose."""
    with warnings.catch_warnings():  # on torch, geomstats wraps a read-only array
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        joints, pose, bones = map(np.asarray, load_hands())
    every = unit(joints[:, bones[:, 1]] - joints[:, bones[:, 0]])
    outer = bones[:, 0] > 1  # bone k ends at joint k + 1, and 0 and 1 are wrist and palm
    own, before = every[:, outer], every[:, bones[outer, 0] - 1]
    knuckles = (joints[:, 18] - joints[:, 6])[:, None]
    up = unit(np.cross(before, knuckles))
    frames = np.stack([before, up, np.cross(before, up)], axis=-2)
    bends = np.einsum("nbij,nbj->nbi", frames, own)
    return {"from the bone before": bends, "from the camera": own}, pose


def relative_losses(rng, poses, n_hands, n_draws):
    """Return the losses of SURE.Full and Auto, over that of the plain means."""
    truth = np.stack([SiteFrechetMean(SPHERE).fit(hands).estimate_ for hands in poses])
    losses = np.zeros(3)
    for _ in range(n_draws):
        X = np.stack([rng.choice(hands, n_hands) for hands in poses], axis=1)
        full, auto = (
            SureFullFrechetMean(SPHERE).fit(X),
            SureAutoFrechetMean(SPHERE).fit(X),
        )
        estimates = full.sample_mean_, full.estimate_, auto.estimate_
        losses += [float(mean_loss(SPHERE, estimate, truth)) for estimate in estimates]
    return losses[1:] / losses[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use one draw")
    n_draws, rng = 1 if parser.parse_args().quick else 100, np.random.default_rng(0)

    ways, pose = directions()
    print("Squared distance from the truth, over that of the plain means")
    print(f"{'directions':22}hands  SURE.Full   Auto")
    with warnings.catch_warnings(record=True) as log:
        warnings.simplefilter("always", UserWarning)
        for name, X in ways.items():
            for n in (2, 3, 5, 10):
                full, auto = relative_losses(
                    rng, (X[pose == 0], X[pose == 1]), n, n_draws
                )
                print(f"{name:22}{n:5}{full:11.2f}{auto:7.2f}", flush=True)
        test = TweedieGroupTest(SPHERE, method="mom", n_permutations=999, random_state=0)
        found = test.fit(ways["from the bone before"], pose).select(fwe=0.05)
    print(f"\n{int(found.sum())} of 15 bones bend differently in the two poses.")
    doubts = [str(warning.message) for warning in log if warning.category is UserWarning]
    print(f"The fits gave {len(doubts)} warnings.", *doubts[:1], sep="\n")


if __name__ == "__main__":
    main()
