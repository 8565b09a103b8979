"""What SureAutoFrechetMean achieves, against simulations with a known truth."""

import numpy as np
import pytest
from scipy import ndimage

from examples.benchmarks import protocols
from geomstats_shrink import (
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from geomstats_shrink.simulation import sample_lniw
from tests.support import assert_close, coordinates, few_sites, host, matrices, numpy_only

SPACE = log_euclidean_spd(3)


def auto(X, mask=None, **options):
    space = log_euclidean_spd(X.shape[-1])
    return SureAutoFrechetMean(space, **options).fit(X, mask=mask)


def loss(estimate, truth):
    return ((coordinates(estimate) - truth) ** 2).sum(-1).mean()


def relative(mean, truth):
    return loss(mean.estimate_, truth) / loss(mean.sample_mean_, truth)


def observe(rng, truth, n=3, noise=0.2):
    return matrices(truth + noise * rng.standard_normal((n, *truth.shape)))


def smooth(rng, shape, sigma, axes):
    field = ndimage.gaussian_filter(
        rng.standard_normal(shape), sigma, mode="wrap", axes=axes
    )
    return field / field.std()


@pytest.mark.parametrize("shape", [(200,), (24, 24), (10, 10, 10)])
def test_neighbours_pay_on_a_smooth_field(rng, shape):
    truth = 0.5 * smooth(rng, (*shape, 6), 2.5, range(len(shape)))
    mean = auto(observe(rng, truth), spatial=True)
    assert relative(mean, truth) < 0.35
    assert "neighbours" in mean.choice_
    assert 0.5 < host(mean.shrinkage_).mean() <= 1


def test_the_bandwidth_follows_the_data_and_is_in_the_unit_of_the_voxels(rng):
    fields = [observe(rng, 0.3 * smooth(rng, (900, 6), s, [0])) for s in (1.5, 25)]
    rough, gentle = (auto(X, spatial=True) for X in fields)
    assert rough.bandwidth_ <= 2 < 8 <= gentle.bandwidth_
    scaled = auto(fields[1], spatial=True, voxel_size=2.5)
    assert scaled.bandwidth_ == 2.5 * gentle.bandwidth_
    assert_close(scaled.estimate_, gentle.estimate_, 1e-7, 1e-9)


def test_voxel_sizes_help_on_thick_slices(rng):
    truth = 0.4 * smooth(rng, (48, 24, 6), (3, 0.6), [0, 1])
    X = observe(rng, truth)
    known, unknown = (auto(X, spatial=True, voxel_size=v) for v in ((1, 5), None))
    assert relative(known, truth) < 0.7 * relative(unknown, truth)


def test_an_edge_is_kept_while_its_sides_are_smoothed(rng):
    truth = np.zeros((32, 40, 6))
    truth[16:, :, :3] = 1.0
    mean = auto(observe(rng, truth), spatial=True)
    edge = np.s_[15:17]
    assert loss(mean.estimate_[edge], truth[edge]) < loss(
        mean.sample_mean_[edge], truth[edge]
    )
    blurred = ndimage.gaussian_filter(coordinates(mean.sample_mean_), (1, 1, 0))
    ours, plain = (
        np.diff(z[edge, :, :3].mean((1, 2)))
        for z in (coordinates(mean.estimate_), blurred)
    )
    assert ours > 1.5 * plain
    weight = host(mean.shrinkage_)
    assert weight[edge].mean() < weight[:8].mean()
    assert relative(mean, truth) < 0.25


def test_noisy_sites_move_further(rng):
    truth, noise = 0.1 * rng.standard_normal((600, 6)), np.repeat([0.05, 0.5], 300)
    X = observe(rng, truth, 5, noise[:, None])
    mean = auto(X)
    assert "site weights" in mean.choice_
    assert host(mean.shrinkage_)[:300].mean() < 0.3 * host(mean.shrinkage_)[300:].mean()
    assert relative(mean, truth) < 0.75 * relative(
        SureFullFrechetMean(SPACE).fit(X), truth
    )


def test_a_matrix_weight_nears_the_bayes_risk_when_directions_differ(rng):
    signal, noise = np.array([0.02, 0.02, 0.02, 0.4, 0.4, 0.4]), 0.2
    truth = signal * rng.standard_normal((1500, 6))
    mean = auto(observe(rng, truth, 4, noise))
    assert "matrix weight" in mean.choice_
    bayes = (signal**2 / (signal**2 + noise**2 / 4)).mean()
    assert relative(mean, truth) == pytest.approx(bayes, rel=0.06)


def test_clusters_are_found(rng):
    truth = np.repeat(0.5 * rng.standard_normal((10, 6)), 20, axis=0)[
        rng.permutation(200)
    ]
    mean = auto(observe(rng, truth))
    assert "similar sites" in mean.choice_
    assert relative(mean, truth) < 0.3


@pytest.mark.parametrize(("offset", "name"), [(0, "reference"), (1, "shifted reference")])
def test_a_good_reference_nears_the_bayes_risk(rng, offset, name):
    atlas = 0.5 * rng.standard_normal((500, 6))
    truth = atlas + 0.1 * rng.standard_normal(atlas.shape)
    mean = auto(observe(rng, truth, 4), reference=matrices(atlas + offset))
    assert name in mean.choice_
    assert relative(mean, truth) == pytest.approx(0.5, abs=0.04)


def test_a_smooth_departure_from_a_detailed_reference_is_learnt(rng):
    atlas = 0.5 * rng.standard_normal((30, 30, 6))
    truth = atlas + 0.4 * smooth(rng, atlas.shape, 4, [0, 1])
    mean = auto(observe(rng, truth), spatial=True, reference=matrices(atlas))
    assert "reference corrected by neighbours" in mean.choice_
    assert relative(mean, truth) < 0.2


def test_a_reference_with_gaps_helps_where_it_is_and_does_no_harm_elsewhere(rng):
    truth = 0.5 * rng.standard_normal((600, 6))
    atlas = matrices(truth + 0.1 * rng.standard_normal(truth.shape))
    atlas[300:] = np.nan
    mean = auto(observe(rng, truth, 4), reference=atlas, on_invalid="omit", spatial=True)
    ours, plain = mean.estimate_, mean.sample_mean_
    assert loss(ours[:300], truth[:300]) < 0.56 * loss(plain[:300], truth[:300])
    assert loss(ours[300:], truth[300:]) < 1.01 * loss(plain[300:], truth[300:])


def test_useless_options_do_no_harm(rng):
    truth, wrong = 0.3 * rng.standard_normal((2, 20, 20, 6))
    X = observe(rng, truth)
    offered = auto(X, spatial=True, reference=matrices(wrong))
    assert relative(offered, truth) < 1.01 * relative(auto(X), truth) < 1


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize("signal", [0.05, 0.2, 0.5])
@few_sites
def test_five_sites_are_no_worse_than_the_plain_mean(rng, signal):
    losses = np.zeros(2)
    for _ in range(100):
        truth = signal * rng.standard_normal((5, 6))
        mean = auto(observe(rng, truth, 2), spatial=True)
        losses += loss(mean.estimate_, truth), loss(mean.sample_mean_, truth)
    assert losses[0] < losses[1]


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 4, 40])
def test_the_risk_matches_the_loss_when_noise_is_correlated_between_sites(rng, n):
    totals = np.zeros(2)
    for _ in range(6):
        truth = 0.2 * smooth(rng, (40, 40, 6), 2, [0, 1])
        noise = 0.1 * np.sqrt(n) * smooth(rng, (n, 40, 40, 6), 0.7, [1, 2])
        mean = auto(matrices(truth + noise), spatial=True)
        totals += float(mean.risk_), loss(mean.estimate_, truth)
    assert totals[1] < 0.7 * 6 * float(mean.sample_risk_)
    assert totals[0] == pytest.approx(totals[1], rel=0.1)


def test_noise_that_all_sites_share_is_not_mistaken_for_noise_to_remove(rng):
    truth = 0.1 * rng.standard_normal((300, 6))
    X = observe(rng, truth + 0.3 * rng.standard_normal((4, 1, 6)), 1, 0.02)[0]
    mean = auto(X)
    assert relative(mean, truth) < 1.001
    with pytest.warns(UserWarning, match="harm.* Use SureAutoFrechetMean"):
        assert relative(SureFrechetMean(SPACE).fit(X), truth) > 1.1


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize(("lambda_", "nu"), [(10, 15), (10, 30), (50, 15), (50, 30)])
def test_within_3_percent_of_sure_full_on_the_papers_model(lambda_, nu):
    losses = np.zeros(2)
    for seed in range(25):
        X, means, _ = sample_lniw(
            SPACE, 10, 200, lambda_=lambda_, nu=nu, random_state=seed
        )
        fits = auto(X), SureFullFrechetMean(SPACE).fit(X)
        losses += [loss(mean.estimate_, coordinates(means)) for mean in fits]
    assert losses[0] < 1.03 * losses[1]


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize(("n_scans", "target"), [(2, 0.72), (3, 0.77)])
def test_repeat_scans(data_dir, n_scans, target):
    scans, mask = protocols.load_dti(data_dir)
    estimate = protocols.fitting(SureAutoFrechetMean(SPACE, spatial=True))
    losses = protocols.held_out_losses(estimate, scans, mask, n_scans)
    assert losses.relative() < target
    assert all(losses.relative(third) < 1 for third in protocols.fa_thirds(scans, mask))


def test_eeg(data_dir):
    estimate = protocols.fitting(SureAutoFrechetMean(log_euclidean_spd(8)))
    losses = protocols.resampling_losses(estimate, protocols.load_eeg(data_dir), 3, 30)
    assert losses.relative() < 0.65


def test_a_lesion_planted_in_real_scans_keeps_its_contrast(data_dir):
    scans, mask = protocols.load_dti(data_dir)
    planted, cube = scans[:2].copy(), np.s_[24:26, 36:38, 20:22]
    assert mask[cube].all()
    planted[(slice(None), *cube)] *= 1.5
    before, after = (
        coordinates(auto(X, mask, spatial=True).estimate_[cube])
        for X in (scans[:2], planted)
    )
    assert (after - before)[..., :3].mean() > 0.85 * np.log(1.5)


@pytest.mark.parametrize(("factor", "least"), [(1.25, 0.4), (1.5, 0.7)])
def test_a_lesion_survives_an_atlas_that_is_right_everywhere_else(rng, factor, least):
    atlas, lesion = 0.4 * rng.standard_normal((40, 40, 6)), np.s_[19:22, 19:22, :3]
    truth = atlas.copy()
    truth[lesion] += np.log(factor)
    mean = auto(observe(rng, truth), spatial=True, reference=matrices(atlas))
    assert relative(mean, truth) < 0.05
    assert (coordinates(mean.estimate_) - atlas)[lesion].mean() > least * np.log(factor)


@pytest.mark.parametrize(("spatial", "bound"), [(True, 0.8), (False, 1.03)])
def test_a_much_noisier_scan_does_not_fool_it(rng, spatial, bound):
    totals = np.zeros(2)
    for _ in range(5):
        truth = 0.3 * smooth(rng, (100, 6), 3, [0])
        X = observe(rng, truth, 2, np.array([0.2, 0.6])[:, None, None])
        fits = auto(X, spatial=spatial), SureFullFrechetMean(SPACE).fit(X)
        totals += [loss(mean.estimate_, truth) for mean in fits]
    assert totals[0] < bound * totals[1]


def test_the_order_of_subjects_with_offsets_hardly_matters_on_a_large_image(rng):
    truth = 0.1 * rng.standard_normal((30_000, 6))
    X = observe(rng, truth + 0.3 * rng.standard_normal((9, 1, 6)), 1)[0]
    fits = [auto(X[rng.permutation(9)]) for _ in range(4)]
    assert np.ptp([float(mean.risk_ / mean.sample_risk_) for mean in fits]) < 0.01
    assert np.ptp([relative(mean, truth) for mean in fits]) < 0.001


def test_a_lone_large_matrix_gains_from_a_reference(rng):
    atlas = 0.1 * rng.standard_normal(210)
    truth = atlas + 0.05 * rng.standard_normal(210)
    mean = auto(observe(rng, truth, 4, 0.1), reference=matrices(atlas))
    assert relative(mean, truth) < 0.7
