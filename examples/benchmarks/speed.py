"""Time a whole SURE.Full fit, input checks included, beside means that only average.

Every method gets the same float64 matrices and its default settings. The methods take
turns, and each keeps its best time. Set GEOMSTATS_BACKEND=pytorch to time ours on torch.
Needs the ``benchmark`` extra for pyRiemann.
"""

import argparse
import importlib.util

import geomstats.backend as gs
import numpy as np
from _measure import best_times, covariances, peak_megabytes, without_kernels
from geomstats.learning.frechet_mean import FrechetMean

from geomstats_shrink import (
    SureFrechetMean,
    SureFullFrechetMean,
    active_kernels,
    log_euclidean_spd,
)

# (samples, sites, N)
SIZES = [
    (40, 60_000, 3),
    (40, 60_000, 2),
    (40, 5000, 5),
    (40, 2000, 8),
    (40, 500, 16),
    (40, 100, 32),
    (40, 4, 200),
]
QUICK_SIZES = [(4, 100, 3), (4, 10, 8), (4, 2, 200)]
OURS, PLAIN = "SURE.Full", "SURE.Full, no kernels"
PEER = "pyRiemann mean_logeuclid"


def compare(n_samples, n_sites, n, repeats):
    X, space = covariances(n_samples, n_sites, n), log_euclidean_spd(n)
    native = gs.from_numpy(X)
    jobs = {
        OURS: lambda: SureFullFrechetMean(space).fit(native).estimate_,
        "SURE-FM": lambda: SureFrechetMean(space).fit(native).estimate_,
        "one read of the input": X.sum,
    }
    jobs[PLAIN] = without_kernels(jobs[OURS])
    if n <= 3:
        full = SureFullFrechetMean(space)
        jobs["SURE.Full, reading covariance_"] = lambda: full.fit(native).covariance_
    if importlib.util.find_spec("pyriemann"):
        from pyriemann.geometry.mean import mean_logeuclid

        by_site = np.ascontiguousarray(X.swapaxes(0, 1))
        jobs[PEER] = lambda: mean_logeuclid(by_site)
        ours = gs.to_numpy(SureFullFrechetMean(space).fit(native[:, :50]).sample_mean_)
        np.testing.assert_allclose(ours, mean_logeuclid(by_site[:50]), atol=1e-10)
    times = best_times(jobs, repeats)

    if n <= 3:
        some = range(min(n_sites, 20 * repeats))
        loop = {"": lambda: [FrechetMean(space).fit(native[:, i]) for i in some]}
        name = f"geomstats FrechetMean, from {len(some)} sites"
        times[name] = best_times(loop, 1)[""] * n_sites / len(some)

    print(f"\n{n_samples} x {n_sites} matrices of size {n} ({X.nbytes / 1e6:.0f} MB)")
    print(f"{'':42}{'seconds':>9}{'/ SURE.Full':>13}")
    for name, seconds in times.items():
        print(f"{name:42}{seconds:9.3f}{seconds / times[OURS]:13.2f}")
    if PEER not in times:
        print("pyRiemann is not installed, so it was not timed.")
    if native is X:  # tracemalloc does not see torch's memory
        for name in (OURS, PLAIN):
            print(f"{name}: {peak_megabytes(jobs[name]):.0f} MB beyond the input")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use tiny sizes")
    quick = parser.parse_args().quick
    print(f"Backend: {gs.__name__.rsplit('.', 1)[-1]}; kernels: {active_kernels()}")
    for size in QUICK_SIZES if quick else SIZES:
        compare(*size, repeats=1 if quick else 5)


if __name__ == "__main__":
    main()
