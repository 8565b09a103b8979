"""The ``demo`` command: both jobs, on simulated images and on real connectomes."""

import os
from collections.abc import Callable
from glob import glob
from pathlib import Path

import numpy as np
from geomstats.datasets.utils import load_connectomes

from geomstats_shrink._cli.messages import say, warn
from geomstats_shrink._cli.output import checksums, write_summary, write_table
from geomstats_shrink._cli.phantom import Phantom
from geomstats_shrink._cli.report.page import write_report
from geomstats_shrink.io import write_tensors

SIMULATED = (
    "Simulated data. A tensor phantom of 12 controls and 12 patients. A lesion was "
    "planted in the patients, and one control was given extra noise."
)
REAL = (
    "Real data. The functional connectomes that ship with geomstats (46 controls, 40 "
    "patients with schizophrenia; MLSP 2014 challenge). Their 28 regions come without "
    "names, so they are numbered. The atlas is of the first 5 controls."
)
_SEED = 0


def run(folder: Path, execute: Callable[[list[str]], str]) -> str:
    """Write data into ``folder``, and run each job there through ``execute``."""
    (folder / "data").mkdir()
    jobs = []
    try:
        jobs += [(SIMULATED, job) for job in _write_tensors(folder / "data")]
    except ImportError as error:
        warn(f"The tensor images are left out of the demo. {error}, and the demo again.")
    jobs += [(REAL, job) for job in _write_connectomes(folder / "data")]

    start = os.getcwd()
    done: list[dict[str, str]] = []
    os.chdir(folder)  # so that the runs record paths that stay true once it is published
    try:
        for note, job in jobs:
            if not done or note != done[-1]["data"]:
                say(f"\n{note}")
            command = f"geomstats-shrink {job}"
            say(f"$ {command}")
            words = [
                name for word in job.split() for name in sorted(glob(word)) or [word]
            ]
            outcome = execute([*words, "--note", note])
            say(f"  {outcome}")
            done.append({"data": note, "command": command, "outcome": outcome})
    finally:
        os.chdir(start)
    write_report(folder, "demo", runs=done)
    record = {"command": "demo", "seed": _SEED, "runs": done}
    write_summary(folder, record | {"sha256": checksums(folder)})
    kinds = dict.fromkeys(run["data"].split()[0].lower() for run in done)
    return f"Ran atlas and compare on {' and on '.join(kinds)} data."


def _write_tensors(data: Path) -> list[str]:
    rng, phantom = np.random.default_rng(_SEED), Phantom((40, 48, 24))
    affine = np.diag([-3.5, 3.5, 4.0, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(phantom.mask.shape) - 1) / 2
    scans = [*phantom.scans([0] * 11, rng), *phantom.scans([0], rng, noise=0.3)]
    scans += phantom.scans([0.45] * 12, rng)
    rows = []
    for number, scan in enumerate(scans):
        group = "control" if number < 12 else "patient"
        name = f"{group}-{number % 12 + 1:02}.nii.gz"
        write_tensors(data / name, scan, affine=affine, layout="fsl")
        rows.append({"tensor": name, "group": group, "age": rng.integers(50, 80)})
    write_table(data / "participants.tsv", list(rows[0]), rows)
    return [
        "atlas data/control-*.nii.gz -o atlas",
        "compare data/participants.tsv --images tensor --group group --covariates age "
        "--permutations 999 -o compare",
    ]


def _write_connectomes(data: Path) -> list[str]:
    halved, _, labels = map(np.asarray, load_connectomes())
    correlations = 2 * halved - np.eye(halved.shape[-1])
    np.save(data / "connectomes.npy", correlations)
    np.save(data / "five-controls.npy", correlations[labels == 0][:5])
    rows = [{"group": "patient" if label else "control"} for label in labels]
    write_table(data / "connectomes.tsv", ["group"], rows)
    return [
        "atlas data/five-controls.npy --sub-networks 3 -o connectome-atlas",
        "compare data/connectomes.tsv --stack data/connectomes.npy --group group "
        "-o connectome-compare",
        "compare data/connectomes.tsv --stack data/connectomes.npy --group group "
        "--sub-networks 3 --permutations 999 -o connectome-networks",
    ]
