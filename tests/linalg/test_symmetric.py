import numpy as np
import pytest

from geomstats_shrink._linalg.symmetric import unvec, unvec_last, vec, vec_size
from tests.support import assert_close, host, native


def test_vec_lists_the_diagonal_then_the_upper_triangle():
    matrix = native([[1.0, 4, 5], [4, 2, 6], [5, 6, 3]])
    assert_close(vec(matrix), [1, 2, 3, 4 * 2**0.5, 5 * 2**0.5, 6 * 2**0.5])


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_unvec_is_an_isometry_that_vec_inverts(rng, n):
    z = rng.standard_normal((4, 5, vec_size(n)))
    matrices = host(unvec(native(z)))
    np.testing.assert_array_equal(matrices, matrices.swapaxes(-1, -2))
    assert_close(np.linalg.norm(matrices, axis=(-2, -1)), np.linalg.norm(z, axis=-1))
    assert_close(vec(native(matrices)), z)
    assert_close(unvec_last(native(z[0].T)), np.moveaxis(matrices[0], 0, -1))
