"""How well effects are corrected for selection when there are more than two groups.

The statistic is then only approximately non-central F. Each study has 5000 sites of 3 x 3
matrices, and the error is taken at the 1% with the greatest T2. The test corrects the
Hotelling-Lawley trace; the last column shows what correcting Rao's F would give.
"""

import argparse

import geomstats.backend as gs
import numpy as np
from calibration import SPACE

from geomstats_shrink import TweedieGroupTest, estimate_noncentrality
from geomstats_shrink.charts import get_chart

# name: the share of sites with an effect, and the Gamma law of their non-centralities
SCENES = {"sparse": (0.05, 4, 5), "dense": (1, 2, 5), "strong": (0.25, 10, 10)}
DESIGNS = [(15, 15), (10, 10, 10), (25, 25, 25), (8,) * 5, (20,) * 5]


def simulate(rng, sizes, truth, alike):
    """Return a study. Its groups differ along one direction if ``alike``."""
    y = np.repeat(range(len(sizes)), sizes)
    means = rng.standard_normal((len(sizes), len(truth), 6))[y]
    means[..., 1:] *= not alike
    means -= means.mean(axis=0)
    means *= np.sqrt(truth / (means**2).sum(axis=(0, 2)))[:, None]
    z = 0.1 * (means + rng.standard_normal(means.shape))
    return get_chart(SPACE).from_coordinates(gs.array(z)), y


def measure(rng, sizes, scene, alike, n_sites):
    """Return the means of the table's columns at the top sites."""
    share, *law = scene
    truth = rng.gamma(*law, n_sites) * (rng.random(n_sites) < share)
    test = TweedieGroupTest(SPACE).fit(*simulate(rng, sizes, truth, alike))
    low, high = np.asarray(test.noncentrality_interval_).T
    rao = estimate_noncentrality(test.f_statistic_, *test.df_)
    covered = (low <= truth) & (truth <= high)
    top = np.argsort(np.asarray(test.t2_))[-n_sites // 100 :]
    values = truth, test.noncentrality_mom_, test.noncentrality_, covered, rao
    return [np.asarray(value)[top].mean() for value in values]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small study of each")
    quick = parser.parse_args().quick
    n_sites, draws, designs = (200, 1, DESIGNS[1:2]) if quick else (5000, 10, DESIGNS)
    rng = np.random.default_rng(0)
    print(f"Mean non-centrality of the top 1%, over {draws} studies")
    columns = "truth", "raw", "npmle", "covered", "from Rao"
    print(f"{'':36}" + "".join(f"{name:>9}" for name in columns))
    for sizes in designs:
        for name, scene in SCENES.items():
            for alike in (True, False)[: len(sizes) - 1]:
                rows = [measure(rng, sizes, scene, alike, n_sites) for _ in range(draws)]
                way = "one direction" if alike else "any"
                label = f"{len(sizes)} x {sizes[0]}, {name}, {way}"
                print(f"{label:36}" + "".join(f"{x:9.2f}" for x in np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
