from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from geomstats_shrink.plotting import (
    plot_color_fa,
    plot_effects,
    plot_ellipses,
    plot_overlay,
    plot_profiles,
    plot_subjects,
    plot_views,
)
from tests.support import assert_close, native

FIELD = np.broadcast_to(np.diag([3.0, 1, 1]), (4, 5, 6, 3, 3))
PLOTS = {
    plot_ellipses: (FIELD[0],),
    plot_color_fa: (FIELD,),
    plot_overlay: (FIELD[..., 0, 0],),
    plot_effects: (np.arange(5.0), np.arange(5.0) / 2),
    plot_subjects: (np.arange(4.0), np.arange(4) % 2),
    plot_profiles: (FIELD[..., 0, 0, 0], np.arange(4) % 2),
    partial(plot_views, voxel=(1, 2, 3)): (FIELD[..., 0, 0], FIELD[..., 1, 1]),
}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("plot", PLOTS)
def test_draws_on_the_given_axes_or_on_new_ones(plot, ax):
    arguments, before = [native(x) for x in PLOTS[plot]], pyplot.get_fignums()
    assert plot(*arguments, ax=ax) is ax
    assert ax.has_data()
    assert pyplot.get_fignums() == before
    new = plot(*arguments)
    assert new.has_data()
    assert new.figure.number not in before
    pyplot.close(new.figure)


@pytest.mark.parametrize("voxel_axes", [False, True])
def test_an_ellipse_has_the_shape_of_its_matrix_on_screen(ax, voxel_axes):
    matrix = np.array([[1.0, 0.6], [0.6, 2]])
    plot_ellipses(matrix[None, None], ax=ax, color="red", voxel_axes=voxel_axes)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    down, right = np.nonzero((pixels[..., 0] > 200) & (pixels[..., 1] < 50))
    spread, expected = np.cov(right, -down), matrix @ matrix
    assert_close(spread / np.trace(spread), expected / np.trace(expected), atol=0.01)


def test_invalid_matrices_get_no_ellipse(ax):
    field = np.array([np.eye(2), -np.eye(2), np.nan * np.eye(2), 2 * np.eye(2)])
    plot_ellipses(field, ax=ax, values=[5, 6, 7, 8])
    assert ax.collections[0].get_offsets().tolist() == [[0, 0], [3, 0]]
    assert ax.collections[0].get_array().tolist() == [5, 8]


def test_colour_is_direction_and_brightness_is_fa(ax):
    field = np.zeros((2, 2, 3, 3))
    field[0, 0], field[1, 1], field[1, 0] = np.diag([3, 1, 1]), np.diag([0, 1, 0]), np.nan
    picture = plot_color_fa(field, ax=ax).images[0].get_array()
    expected = [[(0, 0, 0), (0, 1, 0)], [(2 / np.sqrt(11) / 0.7, 0, 0), (0, 0, 0)]]
    assert_close(picture, expected)


def test_an_overlay_cuts_through_what_is_selected(ax, rng):
    statistic = rng.random((6, 6, 40))
    where = np.zeros(statistic.shape, dtype=bool)
    where[2, 3, 37] = True
    plot_overlay(statistic, np.ones(statistic.shape), where=where, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["k = 37"]
    assert ax.images[1].get_array().compressed().tolist() == [statistic[2, 3, 37]]


def test_an_empty_selection_shows_the_background(ax):
    plot_overlay(np.ones((4, 4)), where=np.zeros((4, 4)), ax=ax)
    assert len(ax.images) == 1


def test_effects_are_split_by_selection(ax):
    plot_effects([1, np.nan, 9], [0.5, 1, 6], selected=[0, 1, 1], ax=ax)
    points = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert points["other sites (1)"] == [[1, 0.5]]
    assert points["selected (1)"] == [[9, 6]]


@pytest.mark.parametrize(
    ("plot", "arguments", "options", "message"),
    [
        (plot_ellipses, [FIELD], {}, "one slice"),
        (plot_ellipses, [0 * FIELD[0]], {}, "nothing to draw"),
        (plot_ellipses, [FIELD[0]], {"values": [1]}, "one number per matrix"),
        (plot_color_fa, [FIELD], {"slices": [6]}, "from 0 to 5"),
        (plot_color_fa, [0 * FIELD], {}, "empty"),
        (plot_color_fa, [FIELD], {"voxel_size": [1]}, "3 positive lengths"),
        (plot_overlay, [np.ones((3, 3)), np.ones((3, 4))], {}, "background"),
        (plot_effects, [[1, 2], [1]], {}, "corrected must have shape"),
        (plot_subjects, [[1, 2]], {}, "exactly one of groups and predictor"),
        (plot_subjects, [[1, 2], ["a"]], {}, "groups must have shape"),
        (plot_subjects, [[np.nan], ["a"]], {}, "nothing to draw"),
        (plot_profiles, [[1, 2], ["a", "b"]], {}, "n_samples, n_nodes"),
        (plot_profiles, [[[1, 2]], ["a"]], {"selected": [1]}, "selected must have"),
        (plot_views, [np.ones((3, 3))], {"voxel": (0, 0)}, "X, Y, Z"),
        (plot_views, [np.ones((3, 3, 3))], {"voxel": (0, -1, 0)}, "3 indices within"),
        (plot_views, [np.ones((3, 3, 3))], {"voxel": (0, 3, 0)}, "3 indices within"),
        (plot_views, [np.ones((1, 1, 1))], {"voxel": (0, 0, 0), "affine": 1}, "4 x 4"),
    ],
)
def test_bad_arguments(ax, plot, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        plot(*arguments, ax=ax, **options)
