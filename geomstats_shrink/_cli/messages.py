"""What the command says: one line at a time, with flags in place of library arguments."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

LOG = logging.getLogger("geomstats_shrink")

_FLAGS = {
    r"\b(layout|method|content|axes)='([\w,-]+)'": r"--\1 \2",
    r"\bon_invalid='(\w+)'": r"--on-invalid \1",
    r"\b(layout|axes|mask|key|content|regions|scheduler)=(?=[ .,])": r"--\1",
    r"\b(factors|levels|blocks)=(?=[ .,])": r"--\1",
    r"\b(group|predictor|pairs)=(?=[ .,])": r"--\1",
    r"\bnot_missing=": "--not-missing ",
    r"(?<![\w-])missing=": "--missing ",
    r", with like=": ", with --add-summary",
    r"\b(drop|shrink|sub)_(regions|series|networks)\b(=True|=)?": r"--\1-\2",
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
_USERS_TEXT = (
    r"(?<![^\s(\[])'[^']*'(?!\w)|“[^”]*”|\S*[/\\]\S*"
    r"|\S+\.(?:nii|np[yz]|[ct]sv|txt|mat|mif|nrrd|nhdr|xlsx)\b"
)


def say(message: str) -> None:
    """Tell the user what is happening, unless they asked for quiet."""
    LOG.info(message)


def warn(message: str) -> None:
    """Give a warning, which `collected_warnings` shows and keeps."""
    warnings.warn(message, stacklevel=2)


def one_line(problem: object, typed: Sequence[str]) -> str:
    """Word an error or a warning for the command line, whose arguments were ``typed``.

    Those, and any other text that is in quotes or looks like a path, are left as they
    are.
    """
    text = str(problem)
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        return printable(f"{problem.filename}: {problem.strerror}.")
    words = {word.partition("=")[2] if word[:2] == "--" else word for word in typed}
    at_risk = (w for w in sorted(words, key=len)[::-1] if w != _with_flags(w))
    parts = re.split(f"({'|'.join([_USERS_TEXT, *map(re.escape, at_risk)])})", text)
    parts[::2] = map(_with_flags, parts[::2])
    return printable("".join(parts))


def _with_flags(text: str) -> str:
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


def printable(text: str) -> str:
    """Put text on one line, without control characters."""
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
def collected_warnings(typed: Sequence[str]) -> Iterator[list[str]]:
    """Show each warning once, as it comes, and keep it for the report."""
    seen: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        text = one_line(message, typed)
        if text not in seen:
            seen.append(text)
            LOG.warning("warning: %s", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield seen
