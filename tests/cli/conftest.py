import json
import shlex
from collections import defaultdict
from functools import partial
from glob import glob
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from geomstats_shrink._cli.main import main
from geomstats_shrink._cli.report import figures
from geomstats_shrink.io import write_tensors
from tests.support import coordinates, matrices, random_study

AFFINE = np.array([[-2.0, 0, 0, 9], [0, 2, 0, -7], [0, 0, 3, 3], [0, 0, 0, 1]])


class Run:
    """What a command left: its output on the terminal, and its folder."""

    def __init__(self, folder, printed):
        self.folder, self.printed = Path(folder), printed
        self.summary = json.loads((self.folder / "summary.json").read_text())
        self.report = (self.folder / "report.html").read_text(encoding="utf-8")

    def __getitem__(self, name):
        if (self.folder / f"{name}.npy").exists():
            return np.load(self.folder / f"{name}.npy")
        return np.asarray(nib.load(self.folder / f"{name}.nii.gz").dataobj)

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.tsv", sep="\t")


class Shell:
    """Runs command lines in a folder of its own."""

    def __init__(self, capsys):
        self._capsys = capsys

    def _main(self, line, output):
        words = [n for w in shlex.split(line) for n in sorted(glob(w)) or [w]]
        try:
            status = main([*words, "-o", output])
        except SystemExit as stop:
            status = stop.code
        return status, self._capsys.readouterr()

    def __call__(self, line, output="out"):
        status, printed = self._main(f"{line} --debug", output)
        assert status == 0, printed.err
        return Run(output, printed.err + printed.out)

    def error(self, line, output="out"):
        """Return the one line of a failure, which must leave all files as they were."""
        before = sorted(Path().rglob("*"))
        status, printed = self._main(f"{line} --quiet", output)
        (message,) = printed.err.splitlines()
        assert status != 0
        assert message.startswith("geomstats-shrink: error: ")
        assert "Unexpected" not in message
        assert sorted(Path().rglob("*")) == before
        return message


class Cohort:
    """Sixteen small scans and their table. The second group differs in ``planted``."""

    affine = AFFINE

    def __init__(self, rng):
        n, shape = 16, (9, 8, 6)
        self.mask = np.zeros(shape, dtype=bool)
        self.mask[1:8, 1:7, 1:] = True
        self.mask[1, 1] = False
        self.planted = np.zeros(shape, dtype=bool)
        self.planted[2:4, 3:5, 2:4] = self.planted[7, 6, 5] = True
        z = coordinates(random_study(rng, n, shape, signal=0.15, noise=0.1))
        self.groups = np.array(["control", "patient"] * (n // 2))
        z[1::2, self.planted, 0] += 1.5
        self.X = 1e-3 * matrices(z) * self.mask[..., None, None]
        self.age = rng.uniform(20, 80, n).round(2)
        self.scanner = np.arange(n) // 4 % 2 + 1
        self.match = np.arange(n) // 2
        self.names = [f"sub-{number:02}.nii" for number in range(n)]
        for number in range(n):
            self.write(number)
        columns = self.names, self.groups, self.age, self.scanner, self.match
        self.rows = [list(map(str, row)) for row in zip(*columns, strict=True)]
        self.write_table()

    def write(self, number, name=None, *, tensors=None, affine=AFFINE, layout="fsl"):
        tensors = self.X[number] if tensors is None else tensors
        name = name or self.names[number]
        write_tensors(name, tensors, affine=affine, layout=layout, overwrite=True)

    def write_table(self, name="table.tsv", rows=slice(None)):
        lines = [["file", "group", "age", "scanner", "match"], *self.rows[rows]]
        Path(name).write_text("".join("\t".join(line) + "\n" for line in lines))

    def write_mask(self, values, name="mask.nii", affine=AFFINE):
        nib.Nifti1Image(np.asarray(values, np.float32), affine).to_filename(name)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys, request):
    """Figures take most of a small run's time, so they are drawn only with `drawn`."""
    monkeypatch.chdir(tmp_path)
    if "drawn" not in request.fixturenames:
        monkeypatch.setattr(figures, "_png", lambda figure: b"")
    return Shell(capsys)


@pytest.fixture
def drawn():
    """Ask `shell` to render the figures."""


@pytest.fixture
def plotted(monkeypatch):
    """The arguments of each plot of findings, by the name of its function."""
    calls = defaultdict(list)

    def record(name, *arguments, ax, **options):
        calls[name].append((*arguments, options))

    for name in ("plot_views", "plot_subjects", "plot_profiles"):
        monkeypatch.setattr(figures, name, partial(record, name))
    return calls


@pytest.fixture
def cohort(shell, rng):
    return Cohort(rng)
