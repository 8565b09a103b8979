import numpy as np
import pytest
from dipy.reconst import dti

from geomstats_shrink.diffusion import fractional_anisotropy, mean_diffusivity
from tests.support import assert_close, native, random_study


@pytest.mark.parametrize("measure", [fractional_anisotropy, mean_diffusivity])
def test_measures_equal_dipys(rng, measure):
    X = 1e-3 * random_study(rng, 4, (5,))
    expected = getattr(dti, measure.__name__)(np.linalg.eigvalsh(X))
    assert_close(measure(native(X)), expected)
    assert_close(
        measure([np.zeros((3, 3)), np.full((3, 3), np.nan)]), [0, np.nan], gaps=True
    )
    with pytest.raises(ValueError, match=r"shape \[..., 3, 3\]"):
        measure(np.eye(2))
