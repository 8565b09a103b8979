import numpy as np
import pytest
from dipy.reconst import dti

from geomstats_shrink import diffusion
from tests.support import assert_close, native, random_study


@pytest.mark.parametrize("name", diffusion.__all__)
def test_measures_equal_dipys(rng, name):
    X, measure = 1e-3 * random_study(rng, 4, (5,)), getattr(diffusion, name)
    expected = getattr(dti, name)(dti.decompose_tensor(X)[0])
    assert_close(measure(native(X)), expected)
    assert_close(measure(X[0, 0]), expected[0, 0])
    assert_close(
        measure([np.zeros((3, 3)), np.full((3, 3), np.nan)]), [0, np.nan], gaps=True
    )
    with pytest.raises(ValueError, match=r"shape \[..., 3, 3\]"):
        measure(np.eye(2))
