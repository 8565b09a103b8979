"""What SureAutoFrechetMean gains, whether it can do harm, and how honest its risk_ is.

Losses are relative to the plain mean's, by the protocols of protocols.py. The data folder
is named by GEOMSTATS_SHRINK_DATA.
"""

import argparse
import time
import warnings

import geomstats.backend as gs
import numpy as np
from protocols import (
    data_folder,
    fa_thirds,
    held_out_losses,
    load_dti,
    load_eeg,
    logm,
    resampling_losses,
)

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from geomstats_shrink.simulation import mean_loss, sample_lniw

SPACE = log_euclidean_spd(3)


class Recorder:
    """An estimator as the protocols call it, with the risks that it expected."""

    def __init__(self, estimator):
        self.estimator, self.risks, self.seconds = estimator, np.zeros(2), []

    def __call__(self, X, mask=None):
        start = time.perf_counter()
        fitted = self.estimator.fit(X, mask=mask)
        self.seconds.append(time.perf_counter() - start)
        self.risks += float(fitted.risk_), float(fitted.sample_risk_)
        return gs.to_numpy(fitted.estimate_)

    @property
    def expected(self):
        return self.risks[0] / self.risks[1]


def auto(**options):
    return Recorder(SureAutoFrechetMean(SPACE, **options))


def show(name, *values):
    print(f"{name:48}" + "".join(f"{v:>10.3f}" for v in values))


def heading(title, *columns):
    print(f"\n{title:48}" + "".join(f"{c:>10}" for c in columns))


def on_dti(scans, mask, subsets):
    rng, thirds = np.random.default_rng(0), fa_thirds(scans, mask)
    shuffled = scans.copy()
    shuffled[:, mask] = rng.permutation(scans[:, mask], axis=1)
    # Another shuffle of a scan, in other units: plausible tensors, all misplaced.
    wrong = scans[0].copy()
    wrong[mask] = 3 * rng.permutation(scans[0, mask])
    for n in (2, 3):
        heading(f"DTI, {n} scans", "loss", "risk_", "low FA", "mid FA", "high FA")
        runs = {
            "SURE-FM": Recorder(SureFrechetMean(SPACE)),
            "SURE.Full": Recorder(SureFullFrechetMean(SPACE)),
            "Auto": auto(),
            "Auto, spatial": auto(spatial=True),
            "Auto, wrong reference": auto(reference=wrong),
            "Auto, spatial, wrong reference": auto(spatial=True, reference=wrong),
        }
        for name, run in runs.items():
            losses = held_out_losses(run, scans, mask, n, subsets)
            show(name, losses.relative(), run.expected, *map(losses.relative, thirds))
        run = auto(spatial=True)
        losses = held_out_losses(run, shuffled, mask, n, subsets)
        show("Auto, spatial, voxels shuffled", losses.relative(), run.expected)
        show("seconds for a spatial fit", np.median(runs["Auto, spatial"].seconds))


def on_five_sites(scans, mask, draws):
    heading("DTI, 5 voxels in a row, 2 scans", "loss", "risk_")
    rows = np.lib.stride_tricks.sliding_window_view(mask, 5, axis=0).all(-1)
    starts = np.random.default_rng(0).permutation(np.argwhere(rows))[:draws]
    for name, run in {"Auto": auto(), "Auto, spatial": auto(spatial=True)}.items():
        pieces = (scans[:, i : i + 5, j, k] for i, j, k in starts)
        losses = [held_out_losses(run, x, np.ones(5, bool), 2) for x in pieces]
        ours, plain = np.sum(losses, axis=(0, 2))
        show(name, ours / plain, run.expected)


def lesions(scans, mask, title, **options):
    """Scale the tensors of some cubes in two scans, and see how much of it is left."""
    heading(f"Contrast kept by planted lesions, {title}", "1 voxel", "2x2x2", "3x3x3")
    rng, run = np.random.default_rng(0), auto(spatial=True, **options)
    before = run(scans[:2], mask)
    inside = np.lib.stride_tricks.sliding_window_view(mask, (3, 3, 3)).all((3, 4, 5))
    corners = rng.permutation(np.argwhere(inside[::8, ::8, ::8]) * 8)[:40]
    for factor in (1.25, 2.0):
        kept = []
        for side in (1, 2, 3):
            lesion = np.zeros_like(mask)
            for i, j, k in corners:
                lesion[i : i + side, j : j + side, k : k + side] = True
            planted = scans[:2] * np.where(lesion, factor, 1)[..., None, None]
            change = logm(run(planted, mask)[lesion]) - logm(before[lesion])
            kept.append(np.trace(change.mean(0)) / (3 * np.log(factor)))
        show(f"diffusivity times {factor}", *kept)


def on_eeg(trials, draws):
    heading("EEG, 3 trials", "loss", "risk_")
    for method in (SureFrechetMean, SureFullFrechetMean, SureAutoFrechetMean):
        run = Recorder(method(log_euclidean_spd(8)))
        losses = resampling_losses(run, trials, 3, draws)
        show(method.__name__, losses.relative(), run.expected)


def on_the_papers_model(draws):
    heading("The paper's model, n = 10, p = 200", "loss", "risk_", "/SURE.Full")
    for lambda_, nu in ((10, 15), (10, 30), (50, 15), (50, 30)):
        run, losses = auto(), np.zeros(3)
        for seed in range(draws):
            study = sample_lniw(SPACE, 10, 200, lambda_=lambda_, nu=nu, random_state=seed)
            full = SureFullFrechetMean(SPACE).fit(study.X)
            estimates = run(study.X), full.estimate_, full.sample_mean_
            losses += [float(mean_loss(SPACE, x, study.means)) for x in estimates]
        ours, full, plain = losses
        show(f"lambda {lambda_}, nu {nu}", ours / plain, run.expected, ours / full)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a slab and few draws")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", "(Shrinkage is expected|There are few sites)")
    scans, mask = load_dti(data_folder())
    if quick:
        box = np.s_[24:42, 24:42, 16:20]
        scans, mask = scans[(slice(None), *box)], mask[box]
    on_dti(scans, mask, 1 if quick else None)
    on_five_sites(scans, mask, 2 if quick else 300)
    lesions(scans, mask, "no atlas")
    atlas = SiteFrechetMean(SPACE).fit(scans[2:], mask=mask).estimate_
    lesions(scans, mask, "own atlas", reference=atlas)
    on_eeg(load_eeg(data_folder()), 2 if quick else 200)
    on_the_papers_model(1 if quick else 200)


if __name__ == "__main__":
    main()
