"""The figures of findings: views through a peak, and the subjects' values."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from nibabel import Nifti1Image
from scipy import stats

from geomstats_shrink.plotting import plot_profiles, plot_subjects, plot_views
from tests.support import assert_close, native


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    "storage",
    [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]],
)
def test_views_are_the_same_however_the_image_is_stored(ax, rng, storage):
    """The upright image runs to the right, anterior and superior."""
    upright = rng.uniform(1, 2, (4, 5, 6))
    upright[3, 1, 2] = -3
    affine = np.array([[2.0, 0, 0, -3], [0, 1, 0, -9], [0, 0, 3, 0.5], [0, 0, 0, 1]])
    stored = Nifti1Image(upright, affine).as_reoriented(np.array(storage))
    values = stored.get_fdata()
    voxel = np.argwhere(values == -3)[0]
    plot_views(native(values), voxel=voxel, affine=stored.affine, ax=ax)

    cuts = upright[3], upright[:, 1], upright[:, :, 2]
    views = zip(ax.images[1::2], cuts, [(5, 18), (8, 18), (8, 5)], strict=True)
    for k, (image, cut, size) in enumerate(views):
        left, right, bottom, top = image.get_extent()
        assert (image.origin, image.get_clim()) == ("lower", (-3, 3))
        assert_close(image.get_array().filled().T, cut)
        assert_close([right - left, top - bottom], size)
        cross = np.nanmean(ax.lines[2 * k].get_xydata(), axis=0) - (left, bottom)
        assert cut[tuple((cross / size * cut.shape).astype(int))] == -3
    texts = sorted(ax.texts, key=lambda text: text.get_position())
    level = [text.get_text() for text in texts if text.get_position()[1] == 0]
    assert level == list("PALRLR")
    below = [text.get_text() for text in texts if text.get_position()[1] < 0]
    assert below == ["x = 3 mm", "y = -8 mm", "z = 6.5 mm"]


def test_views_number_clusters_and_name_no_side_without_an_affine(ax):
    values, clusters = np.ones((5, 5, 5)), np.zeros((5, 5, 5), int)
    clusters[1, 2, 3], clusters[4, 4, 3], clusters[0, 0, 0] = 7, 2, 1
    plot_views(values, voxel=(1, 2, 3), clusters=clusters, ax=ax)
    texts = [text.get_text() for text in ax.texts]
    assert texts == ["7", "i = 1", "7", "j = 2", "7", "2", "k = 3"]
    assert [image.get_array().count() for image in ax.images[1::2]] == [1, 1, 2]
    assert (values == 1).all()


def test_subjects_stand_over_their_groups_name(ax):
    plot_subjects([1, 5, np.nan, 2, 9], list("babba"), pairs=[0, 0, 1, 2, 2], ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a", "b"]
    points = [line.get_xydata().round().tolist() for line in ax.lines]
    assert points[:3] == [[[0, 5], [0, 9]], [[1, 1], [1, 2]], [[1, 1], [0, 5]]]
    assert [bar.get_segments()[0][0, 1] for bar in ax.collections] == [7, 1.5]


def test_a_predictor_gets_its_least_squares_line(ax, rng):
    age, values = rng.uniform(20, 80, 9), rng.random(9)
    plot_subjects([*values, np.nan], predictor=native(np.append(age, 99)), ax=ax)
    (x, y), truth = ax.lines[1].get_data(), stats.linregress(age, values)
    assert_close(y, truth.intercept + truth.slope * x)


def test_profiles_show_means_spreads_and_runs(ax, rng):
    values = rng.random((7, 6))
    values[0, 2] = np.nan
    plot_profiles(values, list("aaabbbc"), selected=[1, 0, 0, 1, 1, 1], ax=ax)
    mean, spread = np.nanmean(values[:3], 0), np.nanstd(values[:3], 0, ddof=1)
    assert_close(ax.lines[0].get_ydata(), mean)
    assert_close(ax.lines[2].get_ydata(), values[6])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_close([y[x == node].max() for node in range(6)], mean + spread)
    spans = [
        p.get_window_extent().transformed(ax.transData.inverted()) for p in ax.patches
    ]
    assert_close([span.intervalx for span in spans], [[-0.5, 0.5], [2.5, 5.5]])


@pytest.mark.parametrize("plot", [plot_subjects, plot_profiles])
def test_names_are_drawn_as_they_are(ax, plot):
    names, values = ["$x_$", "_hidden"], np.ones((2, 3))
    plot(values if plot is plot_profiles else values[:, 0], names, label="$a$", ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(drawing := io.StringIO(), format="svg")
    for name in (*names, "$a$"):
        assert f">{name}</text>" in drawing.getvalue()
