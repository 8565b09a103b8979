import numpy as np
import pytest

from geomstats_shrink import log_euclidean_spd
from geomstats_shrink._data import stack
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.validity import Encoder, Fault
from geomstats_shrink._linalg.symmetric import unvec
from geomstats_shrink.charts import get_chart
from tests.support import assert_close, coordinates, host, native, random_study


@pytest.fixture(autouse=True)
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(stack, "BLOCK_ENTRIES", 300)
    monkeypatch.setattr(stack, "_LEAST_WIDTH", 1)
    monkeypatch.setattr(stack, "_MAX_BLOCK_SAMPLES", 4)


def encoder(n):
    return Encoder(get_chart(log_euclidean_spd(n)), "omit", "float64")


def assert_summarises(moments, columns):
    assert_close(moments.count, [len(z) for z in columns])
    assert_close(moments.mean, [z.mean(0) for z in columns])
    scatters = [(z - z.mean(0)).T @ (z - z.mean(0)) for z in columns]
    assert_close(unvec(moments.packed()), scatters)


@pytest.mark.parametrize("n", [2, 3, 6])
@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("share", [0.6, 1])
@pytest.mark.parametrize("order", "CF")
def test_blocks_and_threads_do_not_change_the_result(rng, n, n_threads, share, order):
    X = random_study(rng, 9, (5, 8), n)
    z = coordinates(X).reshape(9, 40, -1)
    sites = np.flatnonzero(rng.uniform(size=40) < share)
    missing = {(7, sites[0]), (2, sites[-1]), (2, sites[9])}
    for sample, site in missing:
        X[sample, site // 8, site % 8] = np.nan
    data = stack.ArrayStack(native(np.array(X, order=order)), encoder(n), n_threads)

    reduction = data.reduce(Pooled(), sites)
    columns = [z[[j for j in range(9) if (j, i) not in missing], i] for i in sites]
    assert_summarises(reduction.groups[0], columns)
    assert reduction.faults.found == {Fault.NOT_FINITE: (3, (2, sites[9]))}

    blocks = list(data.map_sites(lambda z, _, rows: (host(z[0]), rows), sites))
    firsts, rows = map(np.concatenate, zip(*blocks, strict=True))
    assert len(blocks) > 1
    assert sorted(rows) == list(range(len(sites)))
    assert_close(firsts, z[0, sites[rows]])


@pytest.mark.parametrize("n", [3, 6])
def test_labelled_samples_in_any_order(rng, n):
    labels = rng.permutation(np.repeat(np.arange(12), [1, 2, 30, 5] * 3))
    X = random_study(rng, len(labels), (), n)
    z, sites = coordinates(X), np.arange(1, 12)
    bad = np.flatnonzero(labels == 6)[4]
    X[bad] = 0

    data = stack.LabelledStack(native(X), encoder(n), 2, labels)
    reduction = data.reduce(Pooled(), sites)
    kept = np.arange(len(X)) != bad
    assert_summarises(reduction.groups[0], [z[(labels == i) & kept] for i in sites])
    assert reduction.faults.found[Fault.ZERO][1][0] == bad
