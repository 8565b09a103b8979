"""Confidence balls, against Student's interval and against known true means."""

import dask.array as da
import numpy as np
import pytest
from scipy import stats

from examples.benchmarks import protocols, uncertainty
from geomstats_shrink import SiteFrechetMean, SureFrechetMean, log_euclidean_spd
from tests.means.naive import every_mean, fit
from tests.support import (
    assert_close,
    coordinates,
    host,
    matrices,
    numpy_only,
    random_study,
    uneven_study,
)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_for_numbers_the_plain_ball_is_students_interval(rng, level):
    logs = rng.standard_normal((5, 7))
    mean = fit(SiteFrechetMean, np.exp(logs)[..., None, None])
    _, half = stats.t.interval(level, 4, scale=stats.sem(logs))
    assert_close(mean.confidence_radius(level), half)


@every_mean
@pytest.mark.parametrize("n", [2, 3, 10])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_balls_cover_when_the_noise_favours_some_directions(rng, method, n, level):
    truth, sizes = 0.2 * rng.standard_normal((3000, 6)), np.geomspace(0.6, 0.1, 6)
    mean = fit(method, matrices(truth + sizes * rng.standard_normal((n, 3000, 6))))
    errors = np.linalg.norm(coordinates(mean.estimate_) - truth, axis=1)
    covered = np.mean(errors <= host(mean.confidence_radius(level)))
    assert covered > level - 0.025
    if method is SiteFrechetMean and n > 2:  # two samples hardly show the directions
        assert covered < level + 0.025


@numpy_only
@pytest.mark.parametrize(("n", "lambda_"), [(3, 10), (10, 10), (10, 50)])
def test_on_the_papers_model_shrunken_balls_cover_and_are_smaller(rng, n, lambda_):
    scores = uncertainty.score(uncertainty.simulated(n, 200, lambda_, rng), 10)
    assert min(score.coverage for score in scores.values()) > 0.93
    assert max(score.radius for name, score in scores.items() if name != "plain") < 0.9


@numpy_only
@pytest.mark.slow
def test_balls_cover_on_repeat_scans(rng, data_dir):
    scans, mask = protocols.load_dti(data_dir)
    studies = uncertainty.reflected(scans[:, :, :, 16:20], mask[:, :, 16:20], 3, rng)
    scores = uncertainty.score(studies, 5, uncertainty.SPATIAL, mask[:, :, 16:20])
    for name, score in scores.items():
        assert score.coverage > 0.9, name
        assert name == "plain" or score.radius < 1, name


def test_one_sample_has_a_ball_if_its_variance_is_known(rng):
    truth = 0.3 * rng.standard_normal((2000, 6))
    X = matrices(truth + 0.3 * rng.standard_normal((1, 2000, 6)))
    mean = fit(SureFrechetMean, X, variance=0.09)
    errors = np.linalg.norm(coordinates(mean.estimate_) - truth, axis=1)
    assert np.mean(errors <= host(mean.confidence_radius())) > 0.93
    with pytest.raises(ValueError, match="needs at least 2 samples"):
        fit(SiteFrechetMean, X).confidence_radius()


@every_mean
def test_radii_lie_on_the_grid_and_are_the_same_by_every_way_in(rng, method):
    X, mask = uneven_study(rng, 6, (5, 8)), rng.uniform(size=(5, 8)) < 0.8
    mean = fit(method, X, mask=mask)
    radius = host(mean.confidence_radius())
    np.testing.assert_array_equal(np.isfinite(radius), mask)
    assert (radius[mask] < host(mean.confidence_radius(0.99))[mask]).all()
    for other in (
        method(mean.space).partial_fit(X[:2], mask=mask).partial_fit(X[2:]),
        method(mean.space).fit(da.from_array(X, (4, 2, 8, 3, 3)), mask=mask),
        fit(method, 1e-20 * X, mask=mask),
    ):
        assert_close(other.confidence_radius(), radius, 1e-8, gaps=True)
        assert_close(other.risk_, mean.risk_, 1e-8)


def test_a_site_with_one_sample_has_no_radius_and_is_named_once(rng):
    X = random_study(rng, 4, (6,))
    X[1:, 2] = np.nan
    mean = fit(SiteFrechetMean, X, on_invalid="omit")
    with pytest.warns(UserWarning, match=r"1 of 6 sites .*\(2,\).* radii") as log:
        radii = [host(mean.confidence_radius(level)) for level in (0.9, 0.95)]
    assert len(log) == 1
    assert np.flatnonzero(np.isnan(radii[0])).tolist() == [2]


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.95", None])
def test_a_bad_level_is_refused(rng, level):
    mean = SiteFrechetMean(log_euclidean_spd(3)).fit(random_study(rng, 3, (2,)))
    with pytest.raises(ValueError, match=r"between 0 and 1, such as 0\.95"):
        mean.confidence_radius(level)
