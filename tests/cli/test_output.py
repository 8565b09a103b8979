"""What every run leaves behind, and what it prints."""

import base64
import csv
import io
import json
import os
import re
import shutil
import signal
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import geomstats_shrink
from geomstats_shrink._cli import output
from geomstats_shrink._cli.main import main
from geomstats_shrink.io import read_tensors
from tests.support import assert_close, numpy_only

pytestmark = numpy_only

COMPARE = "compare table.tsv --images file --group group --permutations 99"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_report_is_self_contained(shell, cohort, drawn):
    page = Page(shell(COMPARE).report)
    assert len(page.links) == 4 + 2 * 6  # two clusters, each in three measures
    for link in page.links:
        kind, _, data = link.partition(",")
        assert kind == "data:image/png;base64"
        assert imread(io.BytesIO(base64.b64decode(data))).std() > 0.05
    for text in (
        "“patient” (n = 8)",
        "100 relabellings",
        "arXiv:2007.02153",
        "sub-15.nii",
    ):
        assert text in page.text


def test_summary_json_describes_the_run(shell, cohort):
    run = shell(f"{COMPARE} --seed 7")
    summary = run.summary
    assert (summary["format"], summary["format_version"]) == ("geomstats-shrink run", 1)
    assert summary["versions"]["geomstats-shrink"] == geomstats_shrink.__version__
    assert (summary["seed"], summary["options"]["fwe"]) == (7, 0.05)
    assert [row["subject"] for row in summary["inputs"]["subjects"]] == cohort.names
    assert sorted(summary["outputs"]) == sorted(os.listdir(run.folder))
    assert summary["fitted"]["n_selected"] == np.count_nonzero(run["clusters"])
    assert "Layout: fsl (from the data" in run.printed


def test_names_and_labels_stay_text(shell, cohort):
    name, label = "=1+1 <u>&amp;.nii", "@<b>ill</b> $x_$"
    os.rename(cohort.names[1], name)
    cohort.rows[1][0] = name
    for row in cohort.rows[1::2]:
        row[1] = label
    cohort.write_table()
    run = shell(f"{COMPARE} --note <i>note</i>")
    page = Page(run.report)
    assert not page.tags & {"u", "b", "i"}
    assert name in page.text
    assert label in page.text
    with (run.folder / "subjects.tsv").open() as file:
        assert list(csv.reader(file, delimiter="\t"))[2][:2] == [f"'{name}", f"'{label}"]


def test_nothing_is_overwritten_unasked(shell, cohort):
    shell("atlas sub-*.nii --covariance")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert "--overwrite" in shell.error("atlas sub-*.nii")
    assert "is a file" in shell.error("atlas sub-*.nii --overwrite", "table.tsv")
    line = "atlas sub-*.nii --mask out/mask.nii.gz --overwrite"
    assert "is in the output folder" in shell.error(line)
    assert contents("out") == before
    shell("atlas sub-0*.nii --overwrite")
    assert contents("out").keys() == before.keys() - {"covariance.nii.gz"}
    assert contents("out")["fa.nii.gz"] != before["fa.nii.gz"]


def test_only_results_inside_the_folder_are_removed(shell, cohort):
    summary = shell("atlas sub-*.nii").summary
    summary["outputs"] += ["../table.tsv", os.path.abspath("table.tsv")]
    Path("out/summary.json").write_text(json.dumps(summary))
    shell("atlas sub-*.nii --overwrite")
    assert Path("table.tsv").exists()


def test_a_late_failure_leaves_no_results(shell, cohort, monkeypatch):
    shell("atlas sub-*.nii")
    before = contents("out")

    def full_disk(folder, fields):
        raise OSError(28, "No space left on device", "summary.json")

    monkeypatch.setattr(output, "write_summary", full_disk)
    assert "No space left" in shell.error("atlas sub-0*.nii", "new/deeper")
    assert "No space left" in shell.error("atlas sub-0*.nii --overwrite")
    assert contents("out") == before


def test_a_failed_replacement_is_undone(shell, cohort):
    shell("atlas sub-*.nii")
    before = contents("out")
    Path("out/stored_summary.npz").mkdir()
    shell.error("atlas sub-0*.nii --overwrite --save-summary")
    Path("out/stored_summary.npz").rmdir()
    assert contents("out") == before


def test_a_terminated_run_cleans_up(cohort, monkeypatch, capsys):
    before = sorted(os.listdir())
    monkeypatch.setattr(
        output, "write_summary", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    assert main(["atlas", *cohort.names, "-o", "out"]) == 130
    assert "nothing was written" in capsys.readouterr().err
    assert sorted(os.listdir()) == before


def test_progress_is_shown_on_a_terminal_unless_quiet(shell, cohort, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    printed = shell(COMPARE).printed
    assert "Reading: 100%" in printed
    assert "Permutations: 100%" in printed
    assert shell(f"{COMPARE} --quiet", "other").printed == ""


@pytest.mark.parametrize("command", [[], ["atlas"], ["compare"]])
def test_help_has_examples_and_asks_for_registration(capsys, command):
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*command, "--help"])
    text = capsys.readouterr().out
    assert "examples:\n  geomstats-shrink" in text
    assert "must already be registered" in text


def test_the_demo_says_which_data_is_real(demo):
    folder, printed = demo
    summary = json.loads((folder / "summary.json").read_text())
    assert sorted(summary["outputs"]) == sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*.*")
    )
    kinds = ["Simulated data"] * 2 + ["Real data"] * 3
    links = Page((folder / "report.html").read_text(encoding="utf-8")).links
    for link, kind in zip(links, kinds, strict=True):
        assert kind in printed
        assert kind in (folder / link).read_text(encoding="utf-8")
    assert "in 1 cluster" in summary["runs"][1]["outcome"]
    report = (folder / "compare/report.html").read_text(encoding="utf-8")
    assert re.search(r"anisotropy \d\d% lower [^<]* in “patient” than", report)
    assert "Three views of the change in fractional anisotropy" in report
    assert all("flagged" in x for x in printed.splitlines() if "warning" in x.lower())


def test_the_demo_runs_on_the_core_install(shell, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    run = shell("demo")
    assert 'pip install ".[nifti]"' in run.printed
    assert [job["data"][:4] for job in run.summary["runs"]] == ["Real"] * 3


@pytest.mark.parametrize("change", ["none", "added", "edited", "linked"])
def test_a_demo_replaces_only_an_untouched_demo(shell, demo, monkeypatch, change):
    monkeypatch.setattr("geomstats_shrink._cli.demo.run", lambda *_: "")
    shutil.copytree(demo[0], "demo")
    if change == "none":
        assert main(["demo"]) == 0
        return
    if change == "linked":
        Path("demo/data").rename("mine")
        Path("demo/data").symlink_to(Path("mine").resolve())
    else:
        path = Path("demo/data", "notes.txt" if change == "added" else "participants.tsv")
        path.write_text("mine")
        os.utime(path, (0, 0))
    assert "not empty" in shell.error("demo", "demo")


def test_users_text_is_shown_as_typed(shell, cohort):
    header, *rows = Path("table.tsv").read_text().splitlines()
    lines = [header.replace("age", "MoCA: total").replace("group", "n_jobs"), *rows]
    Path("table.tsv").write_text("\n".join(lines).replace("patient", "weights_"))
    line = "compare table.tsv --images file --group n_jobs --permutations 0"
    run = shell(f"{line} --covariates 'MoCA: total'", "n_jobs")
    assert "See n_jobs/report.html" in run.printed
    assert "Covariates: MoCA: total (a number)" in run.printed
    assert "weights_ (8)" in run.printed
    assert "adjusting for MoCA: total." in run.report
    assert "error: n_jobs is not empty" in shell.error(line, "n_jobs")
    error = shell.error(f"{line} --levels control n_permutations", "new")
    assert (
        "has 'n_permutations' in column 'n_jobs', which holds 'control', 'weights_'"
        in error
    )


@pytest.mark.parametrize("suffix", [".nrrd", ".mif", ".mif.gz"])
def test_results_have_the_format_of_the_inputs(shell, cohort, suffix):
    for number in range(3):
        cohort.write(number, f"in-{number}{suffix}")
    expected = shell("atlas sub-0[0-2].nii --estimator plain", "nifti")
    shell(f"atlas in-*{suffix} --estimator plain --save-summary")
    shell("atlas --add-summary out/stored_summary.npz --estimator plain", "again")
    for folder in ("out", "again"):
        mean = read_tensors(f"{folder}/mean_tensor{suffix}").tensors_in("fsl")
        assert_close(mean[(..., *np.triu_indices(3))], expected["mean_tensor"], 1e-6)
