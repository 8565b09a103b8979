"""No run removes or replaces a file that it reads."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.support import numpy_only

pytestmark = numpy_only


@pytest.fixture
def earlier(shell, cohort):
    """Leave scans among a run's results, in a folder below them, as the demo does."""
    summary = shell("atlas sub-*.nii --estimator plain --save-summary").summary
    Path("out/data").mkdir()
    for name in [*cohort.names, "table.tsv"]:
        shutil.copy(name, "out/data")
        summary["outputs"].append(f"data/{name}")
    Path("out/summary.json").write_text(json.dumps(summary))
    Path("folder-link").symlink_to("out/data")
    Path("file-link.nii").symlink_to("out/data/sub-00.nii")
    Path("out/passing.nii").symlink_to("../sub-00.nii")
    Path("chain.nii").symlink_to("out/passing.nii")
    Path("out-link").symlink_to("out")


@pytest.mark.parametrize("output", ["out", "out-link", "out/data/.."])
def test_an_input_among_the_earlier_results_is_refused(shell, earlier, output):
    for line in [
        "atlas out/data/sub-0[1-3].nii",
        "atlas folder-link/sub-0[1-3].nii",
        "atlas file-link.nii sub-1*.nii",
        "atlas chain.nii sub-1*.nii",
        "atlas sub-1*.nii --reference out/data/sub-00.nii",
        "atlas --add-summary out/stored_summary.npz --estimator plain",
        "compare out/data/table.tsv --images file --group group",
    ]:
        assert "is in the output folder" in shell.error(f"{line} --overwrite", output)


def test_inputs_that_would_stay_are_accepted(shell, cohort, earlier):
    Path("out/mine").mkdir()
    shutil.copy("sub-01.nii", "out/mine")
    os.link("out/data/sub-00.nii", "hard.nii")
    shell("atlas hard.nii out/mine/sub-01.nii --overwrite")
    assert Path("hard.nii").read_bytes() == Path("sub-00.nii").read_bytes()
    assert Path("out/mine/sub-01.nii").exists()


def test_files_that_a_header_points_to_are_inputs_too(shell, cohort):
    Path("out").mkdir()
    cohort.write(0, "out/fa.mif")
    header = Path("out/fa.mif").read_bytes()[:1024].rstrip(b"\0")
    Path("scan.mih").write_bytes(header.replace(b"file: .", b"file: out/fa.mif"))
    error = shell.error("atlas scan.mih --estimator plain --overwrite")
    assert "fa.mif is in the output folder" in error
