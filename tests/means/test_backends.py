"""numpy against torch. Run as a script, this file saves the results of its backend."""

import sys

import numpy as np
import pytest

from tests.means.naive import ATTRIBUTES, fit
from tests.support import host, numpy_only, random_study, run_on_numpy, torch_only


def results():
    rng, found = np.random.default_rng(0), {}
    for n in (1, 2, 3, 6):
        X, weights = random_study(rng, 8, (5, 6), n), rng.uniform(0.5, 2, 8)
        X *= np.exp(rng.uniform(size=(5, 6, 1, 1)) * rng.standard_normal((8, 5, 6, 1, 1)))
        gappy, mask = X.copy(), rng.uniform(size=(5, 6)) < 0.8
        gappy[rng.uniform(size=(8, 5, 6)) < 0.1] = np.nan
        for method, names in ATTRIBUTES.items():
            fits = {
                "clean": fit(method, X),
                "gappy": fit(method, gappy, weights, mask, on_invalid="omit"),
                "labelled": fit(method, X.reshape(-1, n, n), sites=np.arange(240) % 7),
            }
            for case, mean in fits.items():
                for name in names:
                    found[f"{method.__name__} {n} {case} {name}"] = host(
                        getattr(mean, name)
                    )
    return found


@torch_only
def test_numpy_and_torch_agree(tmp_path):
    run_on_numpy("tests.means.test_backends", tmp_path / "numpy.npz")
    with np.load(tmp_path / "numpy.npz") as theirs:
        assert theirs["backend"] == "numpy"
        for key, value in results().items():
            np.testing.assert_allclose(value, theirs[key], 1e-10, 1e-13, err_msg=key)


@torch_only
def test_a_threaded_fit_gives_torch_its_threads_back(rng):
    torch = pytest.importorskip("torch")
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        fit(next(iter(ATTRIBUTES)), random_study(rng, 4, (8,), 5), n_jobs=2)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@numpy_only
def test_on_numpy_a_tensor_is_read_unless_its_gradient_would_be_lost(rng):
    torch = pytest.importorskip("torch")
    X = random_study(rng, 4, (3,))
    mean = fit(next(iter(ATTRIBUTES)), X)
    expected = mean.estimate_
    np.testing.assert_array_equal(mean.fit(torch.tensor(X)).estimate_, expected)
    with pytest.raises(TypeError, match="GEOMSTATS_BACKEND=pytorch"):
        mean.fit(torch.tensor(X, requires_grad=True))


if __name__ == "__main__":
    from geomstats_shrink._backend import xp

    np.savez(sys.argv[1], backend=xp.__name__, **results())
