"""Run the code blocks of the README and the docs, each page in a folder of its own."""

import doctest
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geomstats_shrink
from tests.support import DEMO, ON_TORCH, run_shell

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These two set up an environment and start this very suite, so .ci/run runs them.
RUN_BY_CI = {"sh examples/run", "sh tests/run"}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.M | re.S)


def without_ci_commands(code):
    lines = code.splitlines()
    return "\n".join(x for x in lines if x.split("#")[0].strip() not in RUN_BY_CI)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda p: p.name)
def test_every_block_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        assert language in ("python", "sh", "text", "json"), "name the block's language"
        if language == "sh" and code.strip() == DEMO:
            shutil.copytree(request.getfixturevalue("demo")[0], "demo")
        elif language == "sh" and not ON_TORCH:  # tests/cli runs the rest on torch
            run_shell(without_ci_commands(code), tmp_path)
        elif language == "python" and (ON_TORCH or not code.startswith("# pytorch")):
            exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize(
    "name", [name for name in geomstats_shrink.__all__ if name.endswith(("Mean", "Test"))]
)
def test_every_estimator_has_an_example_that_runs(name):
    text = getattr(geomstats_shrink, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


def test_ci_runs_the_commands_that_are_skipped_here():
    assert set((ROOT / ".ci/run").read_text().splitlines()) >= RUN_BY_CI


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\((docs/[\w-]+\.md)", PAGES[0].read_text()))
    assert linked == {f"docs/{page.name}" for page in PAGES[1:]} - {"docs/index.md"}
