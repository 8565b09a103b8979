"""The ``compare`` command."""

from argparse import Namespace
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from geomstats_shrink import TweedieGroupTest
from geomstats_shrink._cli.clusters import find_clusters
from geomstats_shrink._cli.messages import count, one_line, say, warn
from geomstats_shrink._cli.output import write_table
from geomstats_shrink._cli.run import Run
from geomstats_shrink.io import Participants, read_participants

PERMUTATIONS = 5000

# File name: the test's attribute, and what it means.
_MAPS = {
    "t2": ("t2_", "Hotelling's T²."),
    "p": ("pvalue_", "Uncorrected p-values."),
    "q": ("qvalue_", "p-values adjusted for the false discovery rate."),
    "p_fwe": ("pvalue_fwe_", "Family-wise p-values, from the permutations."),
    "tfce": ("tfce_", "The cluster-enhanced z scores."),
    "noncentrality_raw": ("noncentrality_mom_", "Non-centralities, biased if selected."),
    "noncentrality": ("noncentrality_", "Non-centralities, corrected for selection."),
    "effect_size": ("effect_size_", "The corrected Mahalanobis distance of the groups."),
}
_P_VALUES = ("p", "q", "p_fwe")
_COLUMNS = ("group", "images", "covariates", "factors", "pairs", "blocks", "levels")


def run(job: Run) -> str:
    """Write a comparison, and return the outcome in a line."""
    options, people, files = job.options, None, []
    _settle(options)
    if options.table:
        columns = {name: getattr(options, name) for name in (*_COLUMNS, "drop_missing")}
        people = read_participants(options.table, **columns, like=job.stored)
        files = people.files or [options.stack]
        say(one_line(_describe(people)))
    job.open(files, options.table)
    if people and options.stack:
        if len(job.study) != len(people.kept):
            raise ValueError(
                f"{options.stack} holds {len(job.study)} subjects, but {options.table} "
                f"has {len(people.kept)} rows. Give a row per subject, in the same order."
            )
        job.study = job.study.take(people.kept)
    return _publish(_fit(job, people), people, job)


def _settle(options: Namespace) -> None:
    """Refuse options that clash, and fill in the defaults that depend on others."""
    if not (options.table or options.add_summary):
        raise ValueError(
            "Give a participants table, or stored summaries (--add-summary)."
        )
    if options.table and not (options.group and (options.images or options.stack)):
        raise ValueError(
            "Name the table's columns: --group COLUMN, and --images COLUMN (or give all "
            "subjects as one array, with --stack FILE)."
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


def _describe(people: Participants) -> str:
    sizes = sorted(Counter(people.y.tolist()).items())
    text = f"Groups: {', '.join(f'{label} ({n})' for label, n in sizes)}."
    if people.covariates is None:
        return text
    kinds = (
        f"{name} ({', '.join(getattr(dtype, 'categories', ['a number']))})"
        for name, dtype in people.covariates.dtypes.items()
    )
    return f"{text} Covariates: {', '.join(kinds)}."


def _fit(job: Run, people: Participants | None) -> TweedieGroupTest:
    options = job.options
    test = TweedieGroupTest(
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
        fit(job.study, people.y, people.covariates, pairs=people.pairs)
    if options.fwe and options.fwe < 1 / test.n_permutations_:
        warn(
            f"With {test.n_permutations_} relabellings, no family-wise p-value can reach "
            f"{options.fwe:g}."
        )
    return test


def _publish(test: TweedieGroupTest, people: Participants | None, job: Run) -> str:
    options = job.options
    absent = {"p_fwe": not options.permutations, "tfce": not options.tfce}
    maps, meanings = {}, {}
    for name, (attribute, meaning) in _MAPS.items():
        if not absent.get(name):
            maps[name], meanings[name] = np.asarray(getattr(test, attribute)), meaning
    if options.method == "npmle":
        interval = np.asarray(test.noncentrality_interval_)
        for side, end in enumerate(("lower", "upper")):
            name = f"noncentrality_{end}"
            maps[name] = interval[..., side]
            meanings[name] = f"The {end} end of their {100 * options.level:g}% intervals."
    tested = np.isfinite(maps["t2"])
    for name, values in maps.items():
        # In a map of p-values, a background of 0 would pass every threshold. An effect
        # that cannot be sized stays NaN, as 0 would say that there is none.
        background = float(name in _P_VALUES) if job.is_image else np.nan
        filled = np.where(tested, values, values.dtype.type(background))
        job.add_map(name, filled, meanings[name], outside=np.nan)
    job.add_map("valid_count", test.n_samples_, "Valid subjects, or pairs.")
    job.add_map("mask", tested, f"The {job.site}s tested.")

    rule = {key: getattr(options, key) for key in ("fwe", "fdr", "top", "smooth")}
    selected = np.asarray(test.select(**rule))
    # With missing data T2 is not comparable between sites, but p is, until it underflows.
    order = np.lexsort((maps["t2"].ravel(), -maps["p"].ravel()))
    score = np.argsort(order).reshape(selected.shape)
    numbers, columns, rows = find_clusters(job, selected, score, maps)
    name = "clusters" if job.is_image else "selected"
    job.add_map(name, numbers, f"The selected {job.site}s.")
    write_table(job.add_file(f"{name}.tsv", "The table of findings."), columns, rows)

    fitted = _fitted(test, people, job) | {
        "n_tested": tested.sum(),
        "selection": {key: value for key, value in rule.items() if value},
        "n_selected": selected.sum(),
        "n_clusters": len(rows) if job.is_image else None,
        "least": {name: np.nanmin(maps[name]) for name in _P_VALUES if name in maps},
    }
    sized = not np.isnan(maps["noncentrality"]).all()
    words, outcome = _describe_selection(job, fitted, sized)
    adjusted = dict.fromkeys(name.partition(": ")[0] for name in test.summary_.covariates)
    shown = {"maps": maps, "selected": selected, "findings": rows, "adjusted": adjusted}
    shown["sized"] = sized
    groups = {"group": people.y} if people else {}
    job.finish(test.summary_, fitted, groups, rule=words, outcome=outcome, **shown)
    return outcome


def _describe_selection(job: Run, fitted: dict[str, Any], sized: bool) -> tuple[str, str]:
    """Put into words the rule of selection, and what it found."""
    options = job.options
    share = f"{fitted['n_selected']:,} of {count(fitted['n_tested'], job.site)}"
    if fitted["n_clusters"]:
        share += f", in {count(fitted['n_clusters'], 'cluster')},"
    if options.top:
        smoothed = f", smoothed by a box of {options.smooth}" * bool(options.smooth)
        measure = "corrected non-centrality" if sized else "p-value"
        rule = f"the top {100 * options.top:g}% by {measure}{smoothed}"
        return rule, f"{share} are {rule}. That is a ranking, not a test."
    kind = "family-wise error" if options.fwe else "false discovery"
    rule = f"a {kind} rate of {options.fwe or options.fdr:g}"
    where = share if fitted["n_selected"] else f"no {job.site}"
    return rule, f"The groups differ at {where} at {rule}."


def _fitted(
    test: TweedieGroupTest, people: Participants | None, job: Run
) -> dict[str, Any]:
    options, summary = job.options, test.summary_
    sizes = Counter(people.y.tolist() if people else [])
    sizes.update(job.stored.group_sizes if job.stored else {})
    dfn, dfd = test.df_
    npmle = options.method == "npmle"
    return {
        "groups": {str(label): sizes[label] for label in test.classes_.tolist()},
        "paired": summary.paired,
        "covariates": summary.covariates,
        "df": [dfn, float(np.nanmax(np.asarray(dfd)))],
        "n_relabellings": test.n_permutations_ if options.permutations else 0,
        "n_iter": test.n_iter_,
        "converged": test.converged_,
        "prior": np.asarray(test.noncentrality_prior_) if npmle else None,
    }
