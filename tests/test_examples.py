"""Every example and benchmark runs in its quick mode, and reports finite numbers."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.support import numpy_only

EXAMPLES = Path(__file__).parents[1] / "examples"


def case(script):
    """All the benchmarks but one measure the numpy backend."""
    on_both = script.parent == EXAMPLES or script.stem == "speed"
    marks = () if on_both else (numpy_only, pytest.mark.slow)
    return pytest.param(script, id=script.stem, marks=marks)


@pytest.mark.parametrize("script", [case(s) for s in sorted(EXAMPLES.rglob("[a-z]*.py"))])
def test_quick_mode(script, tmp_path, request, monkeypatch, capsys):
    source = script.read_text()
    if "data_folder()" in source:
        request.getfixturevalue("data_dir")
    options = ["--output", str(tmp_path)] if '"--output"' in source else []
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", *options])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert bool(options) == any(tmp_path.iterdir())
