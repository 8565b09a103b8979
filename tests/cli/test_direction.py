"""Which way and by how much: means, signed maps, and the findings in words."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dipy.reconst import dti
from scipy.spatial.transform import Rotation

from geomstats_shrink import TweedieGroupTest, TweedieRegressionTest, log_euclidean_spd
from geomstats_shrink._cli.contrasts import file_names
from geomstats_shrink.io import read_tensors
from tests.support import assert_close, coordinates, host, matrices, numpy_only

IMAGES = "compare table.tsv --images file --permutations 0 --fdr 0.001"
STACK = "compare t.csv --stack X.npy --permutations 0 --fdr 0.001"
MEASURES = {
    "fa": dti.fractional_anisotropy,
    "md": dti.mean_diffusivity,
    "ad": dti.axial_diffusivity,
    "rd": dti.radial_diffusivity,
}


def measure(key, tensors):
    return MEASURES[key](np.linalg.eigvalsh(tensors)[..., ::-1])


def least_squares(X, design, at):
    """Return the fitted matrices at the rows ``at`` of a design."""
    return matrices(np.tensordot(at @ np.linalg.pinv(design), coordinates(X), 1))


def save(X, **columns):
    np.save("X.npy", X)
    pd.DataFrame(columns).to_csv("t.csv", index=False)


def diagonal_study(rng, shape, diagonal=(1.5, 0.5)):
    """Return 24 subjects with 1% of noise, and their groups."""
    values = diagonal * np.exp(0.01 * rng.standard_normal((24, *shape, len(diagonal))))
    return values[..., None] * np.eye(len(diagonal)), np.array(["a", "b"] * 12)


def test_two_groups_get_their_means_and_signed_maps(shell, cohort, plotted):
    run, inside = shell(f"{IMAGES} --group group --covariates age"), cohort.mask
    design = np.c_[np.eye(2)[np.arange(16) % 2], cohort.age - cohort.age.mean()]
    means = least_squares(cohort.X[:, inside], design, np.eye(2, 3))
    for name, mean in zip(("control", "patient"), means, strict=True):
        found = read_tensors(run.folder / f"mean_tensor_{name}.nii.gz").tensors
        assert_close(found[inside], mean, rtol=1e-6)
    test = TweedieGroupTest(log_euclidean_spd(3))
    test.fit(cohort.X[:, inside], cohort.groups, cohort.age)
    for key in MEASURES:
        raw = measure(key, means[1]) - measure(key, means[0])
        assert_close(run[f"{key}_difference"][inside], raw, rtol=1e-6)
        corrected = run[f"{key}_difference_corrected"]
        assert_close(corrected[inside], raw * host(test.correction_), rtol=1e-5)
        assert not corrected[~inside].any()

    row = run.table("clusters").iloc[0]
    at_peak = cohort.X[:, row.i, row.j, row.k]
    before, after = measure("ad", least_squares(at_peak, design, np.eye(2, 3)))
    share = after / before - 1
    assert f"axial diffusivity {float(f'{100 * share:.2g}'):g}% higher" in row.finding
    assert row.finding.endswith("in “patient” than in “control”")
    assert row.finding in run.report
    assert "overstated" in run.report
    scale = row.effect_size**2 / row.noncentrality
    assert row.effect_size_upper**2 == pytest.approx(
        scale * row.noncentrality_upper, 1e-4
    )
    by_label = {o["label"]: values for values, _, o in plotted["plot_subjects"][:2]}
    assert_close(by_label["Axial diffusivity"], measure("ad", at_peak))


def test_a_predictor_gets_slopes_and_can_be_pooled(shell, cohort):
    line, inside = f"{IMAGES} --predictor age --covariates group", cohort.mask
    run, age = shell(f"{line} --save-summary"), cohort.age
    test = TweedieRegressionTest(log_euclidean_spd(3))
    test.fit(cohort.X[:, inside], age, {"group": cohort.groups})
    assert_close(run["p"][inside], test.pvalue_, rtol=1e-6)
    step = run.summary["fitted"]["predictor"]["std"]
    assert step == pytest.approx(age.std(), 0.04)
    design = np.c_[np.ones(16), age - age.mean(), np.arange(16) % 2 - 0.5]
    low, high = least_squares(cohort.X[:, inside], design, [[1, -step, 0], [1, step, 0]])
    slope = (measure("rd", high) - measure("rd", low)) / (2 * step)
    assert_close(run["rd_slope"][inside], slope, rtol=1e-5)
    assert run.table("subjects")["predictor"].tolist() == age.tolist()
    pooled = shell("compare --add-summary out/stored_summary.npz --top 0.01", "pooled")
    assert_close(pooled["rd_slope"], run["rd_slope"], rtol=1e-6)
    assert "cannot be shown" in pooled.report
    assert "'age'" in shell.error(f"{line} age", "bad")


def test_several_groups_are_each_set_against_the_first(shell, rng):
    X, _ = diagonal_study(rng, (30,))
    group = np.array(["A/1", "a 1", "c"] * 8)
    X[1::3, 7, 1, 1] *= 1.2
    X[2::3, 7, 0, 0] *= 0.5
    save(X, g=group)
    run = shell(f"{STACK} --group g")
    means = [matrices(coordinates(X[k::3]).mean(0)) for k in range(3)]
    assert run.summary["fitted"]["group_means"]["a 1"] == "mean_2-a-1"
    assert_close(run["mean_2-a-1"], means[1])
    assert_close(run["difference_3-c"], means[2] - means[0], atol=1e-12)
    (row,) = run.table("selected").itertuples()
    assert row.site == 7
    assert row.finding.startswith("entry (0, 0) 50% lower (")
    assert row.finding.endswith("in “c” than in “A/1”")
    rise = means[1][7, 1, 1] / means[0][7, 1, 1] - 1
    assert f"Entry (1, 1) {rise:.0%} higher" in run.report
    assert "Wilks" in run.report
    assert run.summary["fitted"]["df"][0] == 4


@numpy_only
@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["Early AD", "Témoin", "../x_y"], ["early-ad", "temoin", "x-y"]),
        (["APOE+", "APOE-"], ["1-apoe", "2-apoe"]),
        (["1", "患者"], ["1-1", "2"]),
        (["x" * 300 + "a", "x" * 300], ["1-" + "x" * 40, "2-" + "x" * 40]),
    ],
)
def test_file_names_are_safe_and_distinct(labels, names):
    assert file_names(labels) == names


@numpy_only
def test_labels_that_the_font_lacks_are_numbered(shell, drawn, rng):
    X, y = diagonal_study(rng, (60,))
    X[1::2, 3] *= 2
    save(X, g=np.where(y == "a", "対照", "患者"))
    run = shell(f"{STACK} --group g")
    assert "1 is “対照”, 2 is “患者”." in run.report
    assert not run.summary["warnings"]


@numpy_only
def test_a_table_after_two_levels_and_a_group_of_one(shell, rng):
    X, _ = diagonal_study(rng, (30,))
    save(X, g=["a"] * 22 + ["b", "c"])
    run = shell("compare --levels a b t.csv --stack X.npy --group g --permutations 0")
    assert run.summary["fitted"]["groups"] == {"a": 22, "b": 1}


@pytest.mark.parametrize("diagonal", [(1.5, 0.5), (1.5, 0.5, 0.5)])
def test_findings_along_tracts_are_runs_of_nodes(shell, rng, plotted, diagonal):
    X, y = diagonal_study(rng, (2, 20), diagonal)
    X[1::2, 0, 17:, 1:, 1:] *= 1.3
    X[1::2, 1, 15:, 1:, 1:] *= 0.7
    X[1::2, 1, 0, 0, 0] *= 1.5
    save(X, g=y)
    run = shell(f"{STACK} --group g --tracts '<i>left' right")
    table = run.table("clusters")
    assert table[["tract", "first_node", "last_node"]].to_numpy().tolist() == [
        ["right", 15, 19],
        ["<i>left", 17, 19],
        ["right", 0, 0],
    ]
    assert table.finding[0].startswith("radial diffusivity 30% lower")
    assert len(run.table("selected")) == run["selected"].sum() == 9
    assert "<i>" not in run.report
    truth = np.diff(measure("fa", np.array([np.diag([1.5, r, r]) for r in (0.5, 0.65)])))
    assert_close(run["fa_difference"][0, 18], truth[0], rtol=0.1)
    values, groups, options = plotted["plot_profiles"][-1]
    assert_close(values, np.einsum("...ii->...i", X)[:, 1, :, 1:].mean(-1))
    assert groups.tolist() == y.tolist()
    assert np.flatnonzero(options["selected"]).tolist() == [0, *range(15, 20)]

    unnamed = shell(f"{STACK} --group g", "unnamed")
    assert "Entry (1, 1) along tract 1" in unnamed.report
    assert "add --tracts" in unnamed.report
    assert "add --tracts" not in run.report


@numpy_only
def test_an_entry_off_the_diagonal_is_told_in_its_own_unit(shell, rng):
    """The first entry gains more, but less for its size."""
    X, y = diagonal_study(rng, (12,), (100, 1, 1))
    noise = 0.001 * rng.standard_normal(X.shape)
    X += noise + noise.swapaxes(-1, -2)
    X[1::2, 5] += [[5, 0, 0], [0, 0, -0.4], [0, -0.4, 0]]
    save(X, g=y)
    table = shell(f"{STACK} --group g --metric euclidean").table("selected")
    assert table.finding[0].startswith("entry (1, 2) lower by 0.4 (")


@numpy_only
def test_a_turn_of_the_axes_is_named(shell, rng):
    X, y = diagonal_study(rng, (12,), (1.5, 0.5, 0.3))
    X = matrices(coordinates(X) + 0.01 * rng.standard_normal((24, 12, 6)))
    turn = Rotation.from_euler("z", 20, degrees=True).as_matrix()
    X[1::2, 2] = turn @ X[1::2, 2] @ turn.T
    X[1::2, 8] *= 1.2
    save(X, g=y)
    table = shell(f"{STACK} --group g --tracts").table("clusters").set_index("peak_node")
    assert "a turn of the tensor" in table.finding[2]
    assert "turn" not in table.finding[8]


@numpy_only
@pytest.mark.parametrize(
    ("shape", "diagonal", "names", "message"),
    [
        ((2, 5), (1.5, 0.5), "left", "each tract, 2 in all"),
        ((2, 5), (1.5, 0.5), "left left", "a distinct name"),
        ((2, 5), (0.5, 1.5), "", "diag(axial, radial)"),
        ((2, 5), (1, 1, 1, 1), "", "N 2 or 3; got [2, 5, 4, 4]"),
        ((2, 2, 2), (1.5, 0.5), "", "[tracts, nodes, N, N]"),
    ],
)
def test_what_is_not_tracts_is_refused(shell, rng, shape, diagonal, names, message):
    X, y = diagonal_study(rng, shape, diagonal)
    save(X, g=y)
    assert message in shell.error(f"{STACK} --group g --tracts {names}")


@numpy_only
@pytest.mark.parametrize("oriented", [True, False])
def test_views_get_millimetres_or_no_sides(shell, cohort, plotted, oriented):
    for name in cohort.names:
        image = nib.load(name, mmap=False)
        image.header.set_xyzt_units("micron")
        image.header.set_qform(None)
        image.header.set_sform(np.diag([1e3, 1e3, 1e3, 1]) @ cohort.affine, int(oriented))
        nib.Nifti1Image(image.get_fdata(), None, image.header).to_filename(name)
    run = shell(f"{IMAGES} --group group")
    *_, options = plotted["plot_views"][0]
    assert cohort.planted[options["voxel"]]
    if oriented:
        assert_close(options["affine"], cohort.affine)
    else:
        assert "affine" not in options
    assert ("x (mm)" in run.report) == ("L and R are" in run.report) == oriented


@numpy_only
def test_an_old_paired_summary_has_a_report_without_means(shell):
    stored = Path(__file__).parents[1] / "io/fixtures/v1-paired.npz"
    run = shell(f"compare --add-summary {stored} --top 0.5")
    assert "no group means or signed maps" in run.report
    assert not [*run.folder.glob("*difference*"), *run.folder.glob("mean*")]
    assert len(run.table("selected")) == 3
