"""Imports run one way, and the public surface changes only on purpose."""

import ast
import importlib
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import geomstats_shrink
from geomstats_shrink._errors import import_extra
from tests.support import numpy_only

PACKAGE = Path(geomstats_shrink.__file__).parent
# A part may import only from those before it.
LAYERS = [
    "_backend _errors _parallel _progress _random",
    "_linalg",
    "charts",
    "_data",
    "_rules _adaptive _noncentrality _estimator",
    "_means _groups",
    "__init__ simulation _diffusion",
    "io plotting",
    "_cli",
]


def imports():
    """Map each module's file to the files of the package that it imports."""
    graph = {}
    for file in PACKAGE.rglob("*.py"):
        graph[file] = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
                for alias in node.names:
                    base = PACKAGE.parent.joinpath(*node.module.split("."))
                    options = (base / alias.name, base / alias.name / "__init__", base)
                    found = [path.with_suffix(".py") for path in options]
                    graph[file].add(
                        next(filter(Path.exists, found), base / "__init__.py")
                    )
    return graph


def test_there_are_no_import_cycles():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index(PACKAGE / "_backend.py") < order.index(PACKAGE / "_means/sure.py")


def test_no_layer_imports_from_a_later_one():
    level = {name: k for k, names in enumerate(LAYERS) for name in names.split()}

    def layer(file):
        return level[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]

    graph = imports()
    assert not [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)]


@numpy_only
def test_the_core_loads_no_extra():
    code = (
        "import sys, geomstats.learning.frechet_mean; theirs = set(sys.modules); "
        "import geomstats_shrink.io; print(*set(sys.modules) - theirs)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "nibabel", "dask", "tfce", "matplotlib.pyplot"} & set(loaded)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[nifti\]"'):
        import_extra("nibabel", "nifti")


@pytest.mark.parametrize("module", ["", ".charts", ".io", ".plotting", ".simulation"])
def test_every_public_name_is_in_the_api_reference(module):
    name = f"geomstats_shrink{module}"
    page = (Path(__file__).parents[1] / "docs/api.md").read_text().splitlines()
    listed = {line.removeprefix("::: ") for line in page if line.startswith("::: ")}
    public = {f"{name}.{item}" for item in importlib.import_module(name).__all__}
    assert public == {item for item in listed if item.rsplit(".", 1)[0] == name}
