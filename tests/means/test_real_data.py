import numpy as np
import pytest

from examples.benchmarks import protocols
from geomstats_shrink import (
    SiteFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
    log_euclidean_spd,
)
from tests.means.naive import every_shrinkage, fit
from tests.support import assert_close, coordinates, host, lone_site, matrices, numpy_only


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "n_scans", "expected"),
    [
        (SureFrechetMean, 2, 0.85),
        (SureFrechetMean, 3, 0.88),
        (SureFullFrechetMean, 2, 0.88),
        (SureFullFrechetMean, 3, 0.92),
    ],
)
def test_loss_on_repeat_scans(data_dir, method, n_scans, expected):
    estimate = protocols.fitting(method(log_euclidean_spd(3)))
    losses = protocols.held_out_losses(estimate, *protocols.load_dti(data_dir), n_scans)
    assert losses.relative() == pytest.approx(expected, abs=0.02)


@numpy_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "expected", "tolerance"),
    [
        (SiteFrechetMean, 1, 1e-10),
        (SureFrechetMean, 0.73, 0.02),
        (SureFullFrechetMean, 0.73, 0.02),
    ],
)
def test_loss_on_eeg(data_dir, method, expected, tolerance):
    estimate = protocols.fitting(method(log_euclidean_spd(8)))
    losses = protocols.resampling_losses(estimate, protocols.load_eeg(data_dir), 3)
    assert losses.relative() == pytest.approx(expected, abs=tolerance)


def test_failed_tensor_fits_are_omitted_voxel_by_voxel(data_dir):
    with np.load(data_dir / "dti-repeats" / "tensors.npz") as data:
        X, all_pd = data["X"], data["all_pd"]
    with pytest.raises(ValueError, match="a negative eigenvalue"):
        fit(SureFullFrechetMean, X)
    with pytest.warns(UserWarning, match="fewer than 2"):
        mean = fit(SureFullFrechetMean, X, on_invalid="omit")
    counts = host(mean.n_samples_)
    np.testing.assert_array_equal(counts == 5, all_pd)
    assert (np.linalg.eigvalsh(host(mean.estimate_)[counts > 1]) > 0).all()


@every_shrinkage
def test_tiny_eigenvalues_and_classes_of_unequal_size(data_dir, method):
    with np.load(data_dir / "eeg-erp" / "erp.npz") as data:
        X, labels = data["X"], data["label"]
    mean, scaled = fit(method, X, sites=labels), fit(method, X * 1e27, sites=labels)
    assert_close(mean.estimate_ * 1e27, scaled.estimate_, atol=1e-9)
    assert_close(mean.shrinkage_, scaled.shrinkage_)
    plain = [matrices(coordinates(X[labels == c] * 1e27).mean(0)) for c in mean.sites_]
    assert_close(mean.sample_mean_ * 1e27, plain, atol=1e-9)


@lone_site
def test_ill_conditioned_connectomes(data_dir):
    with np.load(data_dir / "connectomes-tga" / "tga.npz") as data:
        X = data["control"]
    expected = matrices(coordinates(X).mean(0))
    with pytest.warns(UserWarning, match="23 near-singular"):
        assert_close(fit(SureFullFrechetMean, X).estimate_, expected, atol=1e-8)
