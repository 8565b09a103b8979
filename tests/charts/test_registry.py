import numpy as np
import pytest
from geomstats.geometry import spd_matrices as spd
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices

from geomstats_shrink import SiteFrechetMean, SureFullFrechetMean, log_euclidean_spd
from geomstats_shrink.charts import Chart, _registry, get_chart, register_chart
from tests.charts.spaces import SPACES
from tests.support import assert_close, coordinates, matrices, native, random_study


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_FACTORIES", dict(_registry._FACTORIES))


class Naive(Chart):
    """The Log-Euclidean chart, with no more than the public interface asks for."""

    def to_coordinates(self, points):
        return native(coordinates(points))

    def from_coordinates(self, z):
        return native(matrices(np.asarray(z)))


class Child(spd.SPDLogEuclideanMetric):
    pass


class Doubled(spd.SPDLogEuclideanMetric):
    def dist(self, a, b):
        return 2 * super().dist(a, b)


def test_a_registered_or_passed_chart_is_used(rng):
    X, space = random_study(rng, 4, (9,)), spd.SPDMatrices(3).equip_with_metric(Child)
    expected = SureFullFrechetMean(space).fit(X)
    assert type(expected.chart_) is type(get_chart(log_euclidean_spd(3)))
    passed = SureFullFrechetMean(space, chart=Naive(space)).fit(X)
    register_chart(Child, Naive)
    for mean in (passed, SureFullFrechetMean(space).fit(X)):
        assert type(mean.chart_) is Naive
        assert_close(mean.estimate_, expected.estimate_)


def test_a_subclass_that_changes_distances_does_not_inherit_a_wrong_chart():
    with pytest.raises(ValueError, match="not an isometry for this Doubled"):
        get_chart(spd.SPDMatrices(3).equip_with_metric(Doubled))


@pytest.mark.parametrize(
    "space",
    [
        spd.SPDMatrices(3).equip_with_metric(spd.SPDBuresWassersteinMetric),
        spd.SPDMatrices(3).equip_with_metric(spd.LieCholeskyMetric),
        FullRankCorrelationMatrices(3),
    ],
)
def test_a_curved_metric_has_no_chart(space):
    with pytest.raises(ValueError, match=r"no chart.*fit needs none.*register_chart"):
        get_chart(space)


def test_mistakes_in_a_users_chart_are_named(rng):
    class Short(Naive):
        def to_coordinates(self, points):
            return super().to_coordinates(points)[..., 1:]

    space, X = log_euclidean_spd(3), random_study(rng, 2, ())
    with pytest.raises(ValueError, match="must give 6 coordinates"):
        SiteFrechetMean(space, chart=Short(space)).fit(X)
    with pytest.raises(ValueError, match="another space"):
        SiteFrechetMean(space, chart=Naive(log_euclidean_spd(2))).fit(X)
    with pytest.raises(TypeError, match="not an instance"):
        register_chart(space.metric, Naive)


WRONG_INVERSES = {
    "no factor": lambda z: matrices(z * np.r_[1, 1, 2**0.5]),
    "another order": lambda z: matrices(z[:, [1, 0, 2]]),
    "a little large": lambda z: 1.001 * matrices(z),
    "right for large matrices": lambda z: matrices(np.c_[abs(z[:, :2]), z[:, 2]]),
    "NaN": lambda z: np.nan * matrices(z),
    "one point only": lambda z: matrices(z[0]),
}


@pytest.mark.parametrize("inverse", WRONG_INVERSES.values(), ids=WRONG_INVERSES)
@pytest.mark.parametrize("is_exact", [True, False])
def test_a_chart_whose_maps_are_not_inverse_is_refused(rng, inverse, is_exact):
    class OneWay(Naive):
        exact = is_exact

        def from_coordinates(self, z):
            return native(inverse(np.asarray(z)))

    X, space = random_study(rng, 2, (), 2), spd.SPDMatrices(2).equip_with_metric(Child)
    message = r"OneWay\.from_coordinates is not the inverse"
    with pytest.raises(ValueError, match=message):
        SiteFrechetMean(space, chart=OneWay(space)).fit(X)
    register_chart(Child, OneWay)
    with pytest.raises(ValueError, match=message):
        SiteFrechetMean(space).partial_fit(X)


def test_a_chart_that_is_inverse_only_near_the_identity_is_refused_far_from_it(rng):
    class Clipped(Naive):
        def from_coordinates(self, z):
            return super().from_coordinates(z.clip(-5, 5))

    X, space = random_study(rng, 3, (4,), 2), log_euclidean_spd(2)
    mean = SiteFrechetMean(space, chart=Clipped(space)).fit(X)
    with pytest.raises(ValueError, match=r"Clipped.* not the inverse .* on these data"):
        mean.fit(1e-4 * X)


@pytest.mark.parametrize("name", ["euclidean", "power 1/2", "power 2"])
def test_a_chart_onto_a_cone_knows_its_image(name):
    z = native([[1.0, 1, 0], [1, -1, 0], [1, 1, 2], [np.nan, 1, 0]])
    assert_close(get_chart(SPACES[name](2)).contains(z), [True, False, False, False])


def test_an_estimate_outside_the_image_is_refused():
    class Holed(Naive):
        def contains(self, z):
            return abs(z[..., 0]) > 0.5

    space, X = log_euclidean_spd(1), np.exp([[[1.0]], [[-1.0]]])
    with pytest.raises(ValueError, match="outside the image of Holed"):
        SiteFrechetMean(space, chart=Holed(space)).fit(X)
