"""A simulated brain of diffusion tensors, for the demo."""

from collections.abc import Iterator

import geomstats.backend as gs
import numpy as np
from scipy import ndimage

from geomstats_shrink import log_euclidean_spd
from geomstats_shrink.charts import get_chart

_DIFFUSIVITY = 0.8e-3
_FAILED_SHARE = 0.002


class Phantom:
    """An ellipsoid with three bundles, and a lesion in one of them.

    Attributes
    ----------
    mask, lesion : ndarray of bool, shape=[X, Y, Z]
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        axes = [np.linspace(-1.2, 1.2, size) for size in shape]
        x, y, z = np.meshgrid(*axes, indexing="ij")
        self.mask = (x / 0.95) ** 2 + (y / 1.1) ** 2 + (z / 0.95) ** 2 < 1
        self.lesion = self.mask & ((x - 0.5) ** 2 + (y - 0.3) ** 2 + z**2 < 0.05)
        x, y, z = x[self.mask], y[self.mask], z[self.mask]
        radius, zero = np.hypot(x, y), np.zeros_like(x)
        bundles = [  # how far each voxel is from the bundle, in widths; its direction
            (np.hypot((radius - 0.6) / 0.16, z / 0.7), (-y, x, zero)),
            (np.hypot(y / 0.14, z / 0.45) + (x / 0.45) ** 4, (zero + 1, zero, zero)),
            (np.hypot(x, abs(y) - 0.3) / 0.13, (zero, zero, zero + 1)),
        ]
        self._log_shape = np.zeros((len(x), 3, 3))
        for distance, direction in bundles:
            unit = np.stack(direction, axis=1)
            unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-9)
            stick = unit[:, :, None] * unit[:, None] - np.eye(3) / 3
            self._log_shape += 1.6 * np.exp(-(distance**4))[:, None, None] * stick

    def scans(
        self, damage: list[float], rng: np.random.Generator, noise: float = 0.15
    ) -> Iterator[np.ndarray]:
        """Yield images ``[X, Y, Z, 3, 3]``, whose lesions lose this share of anisotropy.

        Their noise is smooth, and a few of their fits have failed.
        """
        chart = get_chart(log_euclidean_spd(3))
        rows, columns = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # the chart's order
        means = self._log_shape[:, rows, columns] * np.sqrt([1, 1, 1, 2, 2, 2])
        for share in damage:
            field = rng.standard_normal((6, *self.mask.shape), dtype=np.float32)
            errors = ndimage.gaussian_filter(field, (0, 0.5, 0.5, 0.5))[:, self.mask].T
            kept = 1 - share * self.lesion[self.mask]
            z = kept[:, None] * means + noise * errors / errors.std()
            tensors = _DIFFUSIVITY * np.asarray(chart.from_coordinates(gs.array(z)))
            tensors[rng.random(len(z)) < _FAILED_SHARE, 2, 2] *= -1
            image = np.zeros((*self.mask.shape, 3, 3), dtype=np.float32)
            image[self.mask] = tensors
            yield image
