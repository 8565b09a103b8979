"""Every example and benchmark runs in its quick mode, and reports finite numbers."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ON_TORCH

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(EXAMPLES.rglob("[a-z]*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_quick_mode(script, tmp_path, request):
    source = script.read_text()
    if script.parent != EXAMPLES and script.stem != "speed" and ON_TORCH:
        pytest.skip("this benchmark measures the numpy backend")
    if "data_folder()" in source:
        request.getfixturevalue("data_dir")
    options = ["--output", tmp_path] if '"--output"' in source else []
    command = [sys.executable, script, "--quick", *options]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert re.search(r"\d", run.stdout)
    assert not re.search(r"\bnan\b", run.stdout)
    assert bool(options) == any(tmp_path.iterdir())
