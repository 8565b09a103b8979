"""The ``compare`` command, from its options to a fitted test."""

from argparse import Namespace
from collections import Counter
from functools import partial
from typing import Any

import pandas as pd

from geomstats_shrink import TweedieGroupTest, TweedieRegressionTest
from geomstats_shrink._cli import whole_matrix
from geomstats_shrink._cli.arguments import PERMUTATIONS
from geomstats_shrink._cli.comparison import publish
from geomstats_shrink._cli.messages import printable, say, warn
from geomstats_shrink._cli.run import Run
from geomstats_shrink._cli.tracts import check_tracts
from geomstats_shrink.io import Participants, read_participants

# How the library's refusals start, when a matrix has too many entries for the subjects.
_TOO_LARGE = ("Too few samples", "The test needs 1 x", "moderated=True learns")
_COLUMNS = ("group", "predictor", "images", "covariates", "factors", "pairs", "blocks")
_ROWS = ("levels", "drop_missing", "missing", "not_missing")


def run(job: Run) -> str:
    """Write a comparison, and return the outcome in a line."""
    options, people, files = job.options, None, []
    _settle(options)
    if options.table:
        columns = {name: getattr(options, name) for name in (*_COLUMNS, *_ROWS)}
        people = read_participants(options.table, **columns, like=job.stored)
        if people.covariates is not None:
            typed = {_plain(x): x for x in (*options.covariates, *options.factors)}
            people.covariates.columns = [
                typed.get(_plain(x), x) for x in people.covariates
            ]
        files = people.files or [options.stack]
        say(printable(_describe(people, options.predictor)))
    job.open(files, options.table)
    if people and options.stack:
        if len(job.study) != len(people.kept):
            raise ValueError(
                f"{options.stack} holds {len(job.study)} subjects, but {options.table} "
                f"has {len(people.kept)} rows. Give a row per subject, in the same order."
            )
        job.study = job.study.take(people.kept)
    if options.tracts is not None:
        check_tracts(job)
    if options.whole_matrix:
        whole_matrix.check_options(job)
    else:
        try:
            test = _fit(job, people)
        except ValueError as error:
            if job.study.shape[1:-2] or not str(error).startswith(_TOO_LARGE):
                raise
            reason = "There are too few subjects for Hotelling's test of one matrix. "
            whole_matrix.check_options(job, reason)
            say(f"{reason}The whole-matrix test is run in its place.")
        else:
            return publish(test, people, job)
    assert people  # without a table there are stored summaries, which were refused
    return whole_matrix.run(job, people)


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _settle(options: Namespace) -> None:
    """Refuse options that clash, and fill in the defaults that depend on others."""
    if not (options.table or options.add_summary):
        raise ValueError(
            "Give a participants table, or stored summaries (--add-summary)."
        )
    tested, data = options.group or options.predictor, options.images or options.stack
    if options.table and not (tested and data):
        raise ValueError(
            "Name the table's columns: --group COLUMN or --predictor COLUMN, and "
            "--images COLUMN (or give all subjects as one array, with --stack FILE)."
        )
    if options.add_summary and (options.permutations or options.tfce or options.blocks):
        raise ValueError(
            "Permutations need every subject's data, which a summary does not hold. Drop "
            "--permutations, --tfce and --blocks, or list all subjects in the table."
        )
    if options.permutations is None:
        possible = not (options.add_summary or options.unequal_covariance)
        options.permutations = PERMUTATIONS * possible
        if not possible:
            flag = "--add-summary" if options.add_summary else "--unequal-covariance"
            say(f"{flag} allows no permutations, so there are no family-wise p-values.")
    if not (options.fwe or options.fdr or options.top):
        setattr(options, "fwe" if options.permutations else "fdr", 0.05)
    if options.fwe and not options.permutations:
        raise ValueError("--fwe needs permutations. Use --fdr, or set --permutations.")
    if options.smooth and not options.top:
        raise ValueError("--smooth only goes with --top. Add that, or drop it.")


def _describe(people: Participants, predictor: str | None) -> str:
    if predictor:
        text = f"Predictor: {predictor}, from {people.y.min():g} to {people.y.max():g}."
    else:
        sizes = sorted(Counter(people.y.tolist()).items())
        text = f"Groups: {', '.join(f'{label} ({n})' for label, n in sizes)}."
    if people.covariates is None:
        return text
    kinds = (
        f"{name} ({', '.join(getattr(dtype, 'categories', ['a number']))})"
        for name, dtype in people.covariates.dtypes.items()
    )
    return f"{text} Covariates: {', '.join(kinds)}."


def _fit(job: Run, people: Participants | None) -> Any:
    options = job.options
    regression = options.predictor if people else job.stored and job.stored.regression
    test: Any = (TweedieRegressionTest if regression else TweedieGroupTest)(
        method=options.method,
        moderated=options.moderated,
        equal_covariance=not options.unequal_covariance,
        n_permutations=options.permutations,
        tfce=options.tfce,
        degree=options.degree,
        level=options.level,
        random_state=options.seed,
        progress=job.progress,
        **job.estimator_options,
    )
    if job.stored:
        test.fit_summary(job.stored, partial=True)
    if people:
        fit = test.partial_fit if job.stored else partial(test.fit, blocks=people.blocks)
        if regression:
            fit(job.study, pd.Series(people.y, name=options.predictor), people.covariates)
        else:
            fit(job.study, people.y, people.covariates, pairs=people.pairs)
    if options.fwe and options.fwe < 1 / test.n_permutations_:
        warn(
            f"With {test.n_permutations_} relabellings, no family-wise p-value can reach "
            f"{options.fwe:g}."
        )
    return test
