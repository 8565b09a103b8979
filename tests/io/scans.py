"""Small scans with curved fibres, and ways to store them as other tools do."""

import bz2
import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from tests.support import coordinates, matrices

UPPER = (..., *np.triu_indices(3))
LAS = np.array([[-2.0, 0, 0, 9], [0, 2, 0, -7], [0, 0, 2, 3], [0, 0, 0, 1]])
TILT = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix()
TILTED = nib.affines.from_matvec(TILT * [2, 2.5, 3], [-9, 4, 1])


def scan(rng, shape=(8, 7, 6), noise=0.1):
    """Return tensors in voxel axes, along rings about the diagonal. Plane 0 is empty."""
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2 + 0.25
    along = np.cross(places, [1, 0.8, 0.6])
    radius = np.linalg.norm(along, axis=-1, keepdims=True)
    along *= (
        np.sqrt(2 + np.sin(1.2 * radius) + np.sin(places @ [[1], [0.8], [0.6]])) / radius
    )
    z = coordinates(np.eye(3) + np.nan_to_num(along[..., None] * along[..., None, :]))
    tensors = 5e-4 * matrices(z + noise * rng.normal(size=z.shape))
    tensors[0] = 0
    return tensors


def save_nifti(name, values, affine=LAS, dtype=None):
    nib.Nifti1Image(values, affine, dtype=dtype).to_filename(name)
    return name


def save_nrrd(name, values, fields, encoding="raw", dtype="<f8", padding=b""):
    """Write ``values``, whose first axis runs fastest, as the specification says."""
    flat = values.ravel(order="F").astype(dtype)
    raw = flat.tobytes()
    data = {
        "raw": lambda: padding + raw,
        "gzip": lambda: gzip.compress(padding + raw, mtime=0),
        "bz2": lambda: bz2.compress(padding + raw),
        "hex": lambda: raw.hex("\n", 35).encode() + b"\n",
        "ascii": lambda: " \n".join(map(repr, flat.tolist())).encode(),
    }[encoding]()
    fields = {
        "type": {8: "double", 4: "float", 1: "unsigned char"}[flat.itemsize],
        "dimension": values.ndim,
        "sizes": " ".join(map(str, values.shape)),
        "endian": "big" if dtype[0] == ">" else "little",
        "encoding": encoding,
        **fields,
    }
    if name.endswith(".nhdr"):
        fields["data file"] = "the data.bin"
        Path("the data.bin").write_bytes(b"skip me\n" * fields.get("line skip", 0) + data)
    lines = ["NRRD0005", "# a comment", *(f"{k}: {v}" for k, v in fields.items())]
    text = "\n".join([*lines, "space:=a note\n"]).encode()
    Path(name).write_bytes(text + (b"\n" + data) * name.endswith(".nrrd"))
    return name


def vectors(columns):
    return " ".join(f"({x!r},{y!r},{z!r})" for x, y, z in np.transpose(columns).tolist())


def nrrd_fields(affine, space="RAS", kind="3D-symmetric-matrix", frame=None):
    signs = np.array([[-1 if side in "LP" else 1] for side in space])
    return {
        "space": {"LPS": "left-posterior-superior"}.get(space, space),
        "space directions": "none " + vectors(signs * affine[:3, :3]),
        "space origin": vectors(signs * affine[:3, 3:]),
        "kinds": f"{kind} domain domain domain",
        **({} if frame is None else {"measurement frame": vectors(frame)}),
    }
