"""The paper's risk curves: the loss of the means against the number of sites.

The data are 10 samples of 3 x 3 matrices from the Log-Normal-inverse-Wishart model. The
added line is the risk of the posterior mean that knows the prior, which no estimator can
beat on average: tr(Psi) / ((nu - q - 1)(n + lambda)).
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from geomstats_shrink import (
    SiteFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from geomstats_shrink.simulation import mean_loss, sample_lniw

SPACE, N_SAMPLES, Q = log_euclidean_spd(3), 10, 6
METHODS = {
    "FM.LE": SiteFrechetMean,
    "SURE-FM": SureFrechetMean,
    "SURE.Full": SureFullFrechetMean,
}
MU, PSI = np.diag([2, 0.5, 0.5]), 0.5 ** abs(np.subtract.outer(range(Q), range(Q)))
SETTINGS = {
    "lambda 10, nu 15": {"lambda_": 10, "nu": 15},
    "lambda 50, nu 15": {"lambda_": 50, "nu": 15},
    "lambda 10, nu 15, other mu": {"lambda_": 10, "nu": 15, "prior_mean": MU},
    "lambda 10, nu 30": {"lambda_": 10, "nu": 30},
    "lambda 50, nu 30": {"lambda_": 50, "nu": 30},
    "lambda 10, nu 15, other Psi": {"lambda_": 10, "nu": 15, "psi": PSI},
}


def known_prior_risk(prior):
    trace = np.trace(prior.get("psi", np.eye(Q)))
    return trace / (prior["nu"] - Q - 1) / (N_SAMPLES + prior["lambda_"])


def simulate(prior, site_counts, n_draws):
    """Return losses [draw, number of sites, method]. All settings share one seed."""
    rng = np.random.default_rng(0)
    losses = np.zeros((n_draws, len(site_counts), len(METHODS)))
    for draw in losses:
        X, means, _ = sample_lniw(
            SPACE, N_SAMPLES, max(site_counts), **prior, random_state=rng
        )
        for row, p in zip(draw, site_counts, strict=True):
            for j, method in enumerate(METHODS.values()):
                estimate = method(SPACE).fit(X[:, :p]).estimate_
                row[j] = mean_loss(SPACE, estimate, means[:p])
    return losses


def plot(axes, site_counts, losses, floor):
    errors = losses.std(0, ddof=1) / np.sqrt(len(losses))
    for name, curve, error in zip(METHODS, losses.mean(0).T, errors.T, strict=True):
        axes.errorbar(site_counts, curve, 2 * error, marker=".", label=name)
    axes.axhline(floor, color="0.3", linestyle="--", linewidth=1, label="known prior")
    axes.set(xscale="log", ylim=(0, None))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few draws and sites")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the plot")
    args = parser.parse_args()
    site_counts = [10, 100] if args.quick else [10, 20, 50, 100, 200, 500, 1000]
    n_draws = 2 if args.quick else 100

    figure = Figure(figsize=(9, 5.4), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True).flat
    print(f"Loss at p = {site_counts[-1]}, averaged over {n_draws} draws")
    print(f"{'':28}" + "".join(f"{name:>13}" for name in [*METHODS, "known prior"]))
    for axes, (title, prior) in zip(panels, SETTINGS.items(), strict=True):
        losses, floor = simulate(prior, site_counts, n_draws), known_prior_risk(prior)
        plot(axes, site_counts, losses, floor)
        axes.set_title(title, fontsize="medium")
        row = [*losses[:, -1].mean(0), floor]
        print(f"{title:28}" + "".join(f"{loss:13.5f}" for loss in row))

    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Number of sites p", fontsize="medium")
    figure.supylabel("Average loss, with two standard errors", fontsize="medium")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "risk_curves.png", dpi=110)
    print(f"Saved {args.output / 'risk_curves.png'}")


if __name__ == "__main__":
    main()
