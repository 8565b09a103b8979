import numpy as np

from geomstats_shrink._linalg.elimination import eliminate
from tests.support import assert_close, host, native


def gram(columns):
    return np.einsum("pni,pnj->ijp", columns, columns)


def test_what_is_left_is_the_residual_scatter_even_with_a_dependent_variable(rng):
    columns = rng.standard_normal((4, 12, 5))
    columns[2, :, 1] = 3 * columns[2, :, 0]
    rest, kept = eliminate(native(gram(columns)), [1e-9] * 3)

    given, others = columns[..., :3], columns[..., 3:]
    assert_close(rest, gram(others - given @ np.linalg.pinv(given, 1e-10) @ others))
    assert np.argwhere(~np.array([host(k) for k in kept])).tolist() == [[1, 2]]
