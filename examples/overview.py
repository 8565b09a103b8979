"""The README's picture: what shrinkage does for means, and for the largest effects.

Both studies are simulated, so that the truth can be shown.
"""

import argparse
from pathlib import Path

import geomstats.backend as gs
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

from geomstats_shrink import SureAutoFrechetMean, TweedieGroupTest, log_euclidean_spd
from geomstats_shrink.plotting import plot_ellipses
from geomstats_shrink.simulation import mean_loss

SPACE = log_euclidean_spd(2)


def observe(logs, n_samples, rng):
    """Return Log-Normal samples with a variance of 1/4 per coordinate."""
    noise = rng.standard_normal((n_samples, *logs.shape))
    return expm(logs + (noise + noise.swapaxes(-1, -2)) / 4)


def bending_tract(size):
    """Return the logarithms of tensors that follow an arc, on an isotropic ground."""
    x, y = np.indices((size, size)) / (size - 1)
    along = np.stack([-y, x], axis=-1) / np.hypot(x, y).clip(0.01)[..., None]
    inside = abs(np.hypot(x, y) - 0.75) < 0.2
    anisotropy = along[..., None] * along[..., None, :] - np.eye(2) / 2
    return 1.8 * inside[..., None, None] * anisotropy


def draw_means(axes, rng):
    logs = bending_tract(15)
    mean = SureAutoFrechetMean(SPACE, spatial=True).fit(observe(logs, 3, rng))
    fields = {
        "Truth": expm(logs),
        "Plain mean of 3 subjects": mean.sample_mean_,
        "With shrinkage": mean.estimate_,
    }
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        loss = float(mean_loss(SPACE, field, fields["Truth"]))
        plot_ellipses(field, ax=ax, scale=2.5, voxel_axes=True)
        ax.set(title=title, xlabel=f"loss {loss:.2f}" * (title != "Truth"), ylabel="")
        ax.set(xticks=[], yticks=[])
        print(f"{title}: loss {loss:.3f}")


def draw_effects(ax, rng, n_sites, n=15):
    truth = rng.gamma(2, 5, n_sites)
    # The noise has variance 1/4 per coordinate, and lambda = |delta|^2 / (1/4) * n / 2.
    delta = np.sqrt(truth / (2 * n))[:, None, None] * np.diag([1.0, 0.0])
    X = np.concatenate([observe(0 * delta, n, rng), observe(delta, n, rng)])
    test = TweedieGroupTest(SPACE).fit(X, np.repeat([0, 1], n))
    top = gs.to_numpy(test.select(top=0.02))
    for name, values in (
        ("raw", test.noncentrality_mom_),
        ("corrected", test.noncentrality_),
    ):
        ax.plot(truth[top], gs.to_numpy(values)[top], ".", label=name)
        bias = (gs.to_numpy(values) - truth)[top].mean()
        print(f"Bias of the {name} top effects: {bias:.1f}")
    ax.axline((0, 0), slope=1, color="0.6", zorder=0)
    ax.set(title="The largest 2% of group effects", xlabel="true", ylabel="estimated")
    ax.set(xlim=0, ylim=0)
    ax.legend(frameon=False, loc="upper left")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer sites")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the plot")
    args = parser.parse_args()
    figure, rng = (
        Figure(figsize=(12, 3.4), layout="constrained"),
        np.random.default_rng(0),
    )
    *left, right = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.1])
    draw_means(left, rng)
    draw_effects(right, rng, 200 if args.quick else 3000)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
