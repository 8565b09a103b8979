"""The conventions of scikit-learn and geomstats."""

import copy
import pickle

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDEuclideanMetric, SPDMatrices
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from geomstats_shrink import SureFrechetMean, SureFullFrechetMean, log_euclidean_spd
from geomstats_shrink._means.base import FrechetMeanBase
from tests.means.naive import ATTRIBUTES, assert_same_fit, every_mean, fit, tuned
from tests.support import assert_close, host, native, random_study

SPACE = log_euclidean_spd(3)


@every_mean
def test_is_a_geomstats_frechet_mean_even_for_a_linear_metric(method):
    for space in (SPACE, SPDMatrices(3).equip_with_metric(SPDEuclideanMetric)):
        assert type(method(space)) is method
        assert isinstance(method(space), FrechetMeanBase)


@every_mean
def test_parameters_clone_and_repr(rng, method):
    X = random_study(rng, 4, (6,))
    mean = fit(method, X, on_invalid="omit")
    assert mean.set_params(n_jobs=1) is mean
    twin = clone(mean)
    assert twin.get_params() == {**mean.get_params(), "space": twin.space}
    assert repr(twin).startswith(f"{method.__name__}(")
    assert "on_invalid='omit'" in repr(twin)
    assert method.__name__ in mean._repr_html_()

    check_is_fitted(mean)
    with pytest.raises(NotFittedError):
        check_is_fitted(twin)
    assert_same_fit(twin.fit(X), mean)


@every_mean
def test_nothing_is_fitted_before_fit(method):
    mean = method(SPACE)
    assert not [name for name in vars(mean) if name.endswith("_")]
    for name in ATTRIBUTES[method]:
        with pytest.raises(NotFittedError, match="Call fit first"):
            getattr(mean, name)


@every_mean
@pytest.mark.parametrize(
    "copier", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_and_pickles_before_and_after_fit(rng, method, copier):
    X = random_study(rng, 6, (6,))
    whole = fit(method, X)
    assert_same_fit(copier(method(SPACE)).fit(X), whole)
    assert_same_fit(copier(whole), whole)
    assert_same_fit(copier(fit(method, X[:3])).partial_fit(X[3:]), whole)


@every_mean
def test_inherited_optimizer_settings_work_and_change_nothing(rng, method):
    X, mean = random_study(rng, 4, (6,)), method(SPACE)
    mean.method = "adaptive"
    assert_same_fit(tuned(mean, max_iter=1).fit(X), fit(method, X))


@every_mean
def test_a_second_fit_forgets_the_first_and_a_failed_one_does_not(rng, method):
    first, second = random_study(rng, 4, (6,)), random_study(rng, 5, (2, 4))
    mean = fit(method, first, mask=np.arange(6) > 0)
    assert_same_fit(mean, fit(method, first, mask=np.arange(6) > 0))
    assert_same_fit(mean.fit(second), fit(method, second))
    with pytest.raises(ValueError, match="invalid"):
        mean.fit(-first)
    assert_same_fit(mean, fit(method, second))


def test_parameters_set_after_fit_wait_for_the_next_fit(rng):
    X = random_study(rng, 4, (6,))
    mean = fit(SureFrechetMean, X).set_params(variance=0.01)
    assert_same_fit(mean, fit(SureFrechetMean, X))
    assert_same_fit(mean.fit(X), fit(SureFrechetMean, X, variance=0.01))


@every_mean
def test_editing_the_input_or_a_result_changes_no_other_result(rng, method):
    X = random_study(rng, 4, (6,))
    given, expected = native(X.copy()), fit(method, X)
    mean = method(SPACE).fit(given)
    given[...] = 0
    for name in ATTRIBUTES[method]:
        value = getattr(mean, name)
        assert_close(value, getattr(expected, name))
        host(value)[...] = 0
    if method in (SureFrechetMean, SureFullFrechetMean):  # the others have no sure()
        assert_close(mean.sure(), expected.sure_)


@every_mean
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"space": SPDMatrices(3, equip=False)}, "equipped with a metric"),
        ({"space": Hypersphere(2)}, "not on the manifold"),
        ({"space": 3}, r"such as log_euclidean_spd\(3\)"),
        ({"on_invalid": "drop"}, "on_invalid must be one of 'raise', 'omit', 'clip'"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"n_jobs": "all"}, "n_jobs must be"),
        ({"chart": "log"}, "chart must be"),
    ],
)
def test_bad_parameters_are_refused_by_fit(rng, method, params, message):
    mean = method(**{"space": SPACE, **params})
    with pytest.raises(ValueError, match=message):
        mean.fit(random_study(rng, 3, (2,)))
