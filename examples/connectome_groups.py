"""Find the sub-networks that differ between patients with schizophrenia and controls.

The data are the 86 connectomes that ship with geomstats, from the MLSP 2014
Schizophrenia Classification Challenge. Each triple of the 28 regions is a site, and its
3 x 3 correlation matrices are compared in the off-log metric.
"""

import argparse

import numpy as np
from geomstats.datasets.utils import load_connectomes
from geomstats.geometry.full_rank_correlation_matrices import (
    FullRankCorrelationMatrices,
    OffLogMetric,
)

from geomstats_shrink import TweedieGroupTest, sub_networks


def connectomes():
    """Return the correlation matrices [86, 28, 28], and each subject's group."""
    halved, _, labels = map(np.asarray, load_connectomes())
    return 2 * halved - np.eye(28), np.where(labels == 1, "patient", "control")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first 10 regions")
    n_regions = 10 if parser.parse_args().quick else 28

    matrices, groups = connectomes()
    X, names, _ = sub_networks(matrices[:, :n_regions, :n_regions], 3, range(n_regions))
    space = FullRankCorrelationMatrices(3, equip=False).equip_with_metric(OffLogMetric)
    test = TweedieGroupTest(space, n_permutations=4999, random_state=0).fit(X, groups)

    counts = ", ".join(f"{np.sum(groups == name)} {name}s" for name in test.classes_)
    print(f"{counts}, {len(names)} sub-networks")
    print(f"{int(test.select(fdr=0.05).sum())} differ at a false discovery rate of 0.05")
    print(f"{int(test.select(fwe=0.05).sum())} differ at a family-wise error of 0.05")

    print("\n                  non-centrality")
    print("regions           raw  corrected  95% interval  effect size      q  FWE p")
    for site in np.argsort(-np.asarray(test.t2_))[:8]:
        regions = f"{names[site]:12}"
        low, high = test.noncentrality_interval_[site]
        print(
            f"{regions}{test.noncentrality_mom_[site]:9.1f}"
            f"{test.noncentrality_[site]:11.1f}{low:7.1f} to{high:4.1f}"
            f"{test.effect_size_[site]:13.2f}{test.qvalue_[site]:7.3f}"
            f"{test.pvalue_fwe_[site]:7.3f}"
        )


if __name__ == "__main__":
    main()
