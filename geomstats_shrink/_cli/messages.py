"""What the command says: one line at a time, with flags in place of library arguments."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

LOG = logging.getLogger("geomstats_shrink")

_FLAGS = {
    r"\b(layout|method|content)='([\w-]+)'": r"--\1 \2",
    r"\bon_invalid='(\w+)'": r"--on-invalid \1",
    r"\b(layout|mask|key|factors|levels|scheduler|content|regions)=(?=[ .,])": r"--\1",
    r"\b(group|predictor|pairs)=(?=[ .,])": r"--\1",
    r"\b(drop|shrink|sub)_(regions|series|networks)\b(=True|=)?": r"--\1-\2",
    r"\bUse TweedieGroupTest for many sites": "Drop --whole-matrix",
    r"\bWholeMatrixTest\b": "--whole-matrix",
    r"\bSureConnectivity\b": "--shrink-series",
    r"\bTweedieRegressionTest\b": "--predictor",
    r"\bTweedieGroupTest\b": "--group",
    r"\bIf y is\b": "If the column is",
    r"\bpass the samples of two\b": "choose two with --levels",
    r"\bFor group_means_": "To get them",
    r"\b(moderated|tfce|spatial)=True": r"--\1",
    r"\bequal_covariance=False": "--unequal-covariance",
    r"\bSiteFrechetMean\b": "--estimator plain",
    r"\bSureAutoFrechetMean\b": "--estimator auto",
    r"X\[n_samples, n_sites, N, N\] or with sites=": "[subjects, sites, N, N]",
    r"\bweights_": "the weights in subjects.tsv",
    r"\bdrop_missing=True": "--drop-missing",
    r"\bn_permutations\b": "--permutations",
    r"\bn_jobs\b": "--jobs",
    r"\bSee n_samples_": "See the valid_count map",
    r"\bare NaN\b": "are left empty",
    r"Pass X as \[n_samples,": "Give arrays of shape [subjects,",
    r"^smooth ": "--smooth ",
    r" Check X\.": "",
}


def say(message: str) -> None:
    """Tell the user what is happening, unless they asked for quiet."""
    LOG.info(message)


def warn(message: str) -> None:
    """Give a warning, which `collected_warnings` shows and keeps."""
    warnings.warn(message, stacklevel=2)


def one_line(problem: object) -> str:
    """Word an error or a warning for the command line."""
    text = str(problem)
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        text = f"{problem.filename}: {problem.strerror}."
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return "".join(c if c.isprintable() else " " for c in text)


def count(number: int, noun: str) -> str:
    """Write a number of things."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def speaking(quiet: bool) -> Iterator[None]:
    """Send our messages to standard error, and hush those of other libraries."""
    root = logging.getLogger()
    before = root.level, LOG.level, LOG.handlers, LOG.propagate
    root.setLevel(logging.WARNING)  # importing geomstats sets it to INFO
    LOG.setLevel(logging.WARNING if quiet else logging.DEBUG)
    LOG.handlers, LOG.propagate = [logging.StreamHandler()], False
    try:
        yield
    finally:
        root.setLevel(before[0])
        LOG.setLevel(before[1])
        LOG.handlers, LOG.propagate = before[2:]


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Show each warning once, as it comes, and keep it for the report."""
    seen: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        text = one_line(message)
        if text not in seen:
            seen.append(text)
            LOG.warning("warning: %s", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield seen
