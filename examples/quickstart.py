"""Estimate thousands of small connectivity matrices from five subjects.

The sites are all 3276 three-region sub-networks of the connectomes that ship with
geomstats. Five of the 46 controls are drawn with replacement, and each estimate is
scored against the mean of all 46.
"""

import argparse
from pathlib import Path

import geomstats.backend as gs
import numpy as np
from geomstats.datasets.utils import load_connectomes
from matplotlib.figure import Figure

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
    sub_networks,
)
from geomstats_shrink.simulation import mean_loss

METHODS = {
    SiteFrechetMean: "the plain mean",
    SureFrechetMean: "the paper's SURE-FM",
    SureFullFrechetMean: "the paper's SURE.Full",
    SureAutoFrechetMean: "the one we recommend",
}
EXPLANATION = """\
Data:   real fMRI connectomes of 46 healthy people, which ship with geomstats.
Sites:  the 3 x 3 correlation matrices of all 3276 sets of three brain regions.
Task:   estimate the mean at each site from 5 of the people, drawn {} times.
Truth:  the mean of all 46.
Loss:   the squared Log-Euclidean distance to the truth, averaged. Lower is better.
"""


def control_subnetworks():
    """Return the controls' 3 x 3 correlation matrices, shape [46, 3276, 3, 3]."""
    # The matrices that load_connectomes returns by default hold halved correlations.
    halved, _, diagnosis = map(gs.to_numpy, load_connectomes())
    return sub_networks(2 * halved[diagnosis == 0] - np.eye(28), 3).matrices


def plot(losses, path):
    """Show each method's loss against the plain mean's, one dot per draw."""
    figure = Figure(figsize=(5.5, 4.2), layout="constrained")
    axes, plain = figure.subplots(), losses[:, 0]
    ends = [0, 1.05 * plain.max()]
    axes.plot(ends, ends, color="0.6", label="no gain")
    for method, column in zip([*METHODS][1:], losses.T[1:], strict=True):
        axes.plot(plain, column, ".", label=method.__name__)
    axes.set(xlim=ends, ylim=ends, xlabel="Loss of the plain mean")
    axes.set(ylabel="Loss with shrinkage", title="Each dot is one draw of five subjects")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 3 draws, not 40")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the plot")
    args = parser.parse_args()

    space, controls = log_euclidean_spd(3), control_subnetworks()
    truth = SiteFrechetMean(space).fit(controls).estimate_
    draws = np.random.default_rng(0).integers(46, size=(3 if args.quick else 40, 5))
    losses = np.zeros((len(draws), len(METHODS)))
    for i, subjects in enumerate(draws):
        for j, method in enumerate(METHODS):
            estimate = method(space).fit(controls[subjects]).estimate_
            losses[i, j] = mean_loss(space, estimate, truth)

    print(EXPLANATION.format(len(draws)))
    print(f"{'':22}{'loss':>8}{'relative':>10}")
    for (method, what), loss in zip(METHODS.items(), losses.mean(0), strict=True):
        print(
            f"{method.__name__:22}{loss:8.4f}{loss / losses[:, 0].mean():10.2f}  {what}"
        )
    args.output.mkdir(parents=True, exist_ok=True)
    plot(losses, args.output / "quickstart.png")
    print(f"Saved {args.output / 'quickstart.png'}")


if __name__ == "__main__":
    main()
