"""The ``compare`` command."""

from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink import TweedieGroupTest
from geomstats_shrink._backend import to_numpy
from geomstats_shrink._cli.clusters import find_clusters
from geomstats_shrink._cli.messages import one_line, say
from geomstats_shrink._cli.metrics import TANGENT
from geomstats_shrink._cli.output import check_inputs_outside
from geomstats_shrink._cli.reading.inputs import open_files, open_stack
from geomstats_shrink._cli.reading.participants import Participants
from geomstats_shrink._cli.reading.stored import Stored
from geomstats_shrink._cli.reading.study import Plan, Study
from geomstats_shrink._cli.report import compare as report
from geomstats_shrink._cli.results import Results
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import warn
from geomstats_shrink._groups.design import GroupDesign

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


def run(options: Namespace, folder: Path, warnings: list[str]) -> str:
    """Write a comparison into ``folder``, and return the outcome in a line."""
    _settle(options)
    plan, people = _plan(options)
    test = TweedieGroupTest(
        plan.space,
        method=options.method,
        moderated=options.moderated,
        equal_covariance=not options.unequal_covariance,
        n_permutations=options.permutations,
        tfce=options.tfce,
        degree=options.degree,
        level=options.level,
        random_state=options.seed,
        progress=plan.progress,
        **plan.estimator_options,
    )
    if people:
        say(one_line(people))
    _check_design(test, plan, people)
    with plan.read() as study:
        if options.tfce or options.smooth:
            study = study.with_neighbours()
        if people:
            _fit(test, study, people)
        study.add_stored(test)
        return _publish(test, people, Results(folder, study, warnings))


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


def _plan(options: Namespace) -> tuple[Plan, Participants | None]:
    stored = Stored.load(options.add_summary) if options.add_summary else None
    people = Participants.read(options, stored) if options.table else None
    opened = None
    others = options.table, options.stack, options.mask, *options.add_summary
    check_inputs_outside(options.output, [*others, *(people.paths if people else [])])
    if people and options.stack:
        subjects, frame = open_stack(options.stack, options.key)
        if len(subjects) != people.n_rows:
            raise ValueError(
                f"{options.stack} holds {len(subjects)} subjects, but {options.table} "
                f"has {people.n_rows} rows. Give one row per subject, in the same order."
            )
        opened = [subjects[i] for i in people.positions], frame
    elif people:
        opened = open_files(people.paths, options.layout, options.key)
    return Plan.of(options, opened, stored), people


def _check_design(
    test: TweedieGroupTest, plan: Plan, people: Participants | None
) -> None:
    """Refuse now all that the test would refuse after the files were read."""
    options = plan.options
    test._check_params()
    if options.tfce or options.smooth:
        Sites.of(plan.frame.shape, None).check_grid(
            "--tfce" if options.tfce else "--smooth"
        )
    if plan.stored:
        test._check_summary(plan.stored.summary)
    if people is None:
        return
    n, design = len(people.labels), people.design(slice(None))
    if plan.stored:
        ours, theirs = GroupDesign.of(n, **design, partial=True), plan.stored.summary
        labels = {*ours.labels, *(theirs._model.conditions or theirs._groups)}
        if ours.model != theirs._model or len(labels) != 2:
            raise ValueError(
                f"{plan.stored.name} is for {theirs._model}, and the table gives "
                f"{ours.model}; their labels are {sorted(labels, key=repr)}. Use the "
                "same two labels, covariates and categories in all parts of a study."
            )
        return
    _, relabellings = test._plan(n, **design, blocks=people.blocks)
    if options.fwe and relabellings and options.fwe < 1 / len(relabellings):
        warn(
            f"With {len(relabellings)} relabellings, no family-wise p-value can reach "
            f"{options.fwe:g}."
        )


def _fit(test: TweedieGroupTest, study: Study, people: Participants) -> None:
    feed, options = study.feed, study.plan.options
    mask, everyone = feed.packing.packed.mask, people.design(slice(None))
    if options.permutations or options.metric == TANGENT:
        say("Testing.")
        test.fit(feed.whole(), **everyone, mask=mask, blocks=people.blocks)
    elif options.pairs:  # a batch must hold whole pairs
        test.partial_fit(feed.whole(), **everyone, mask=mask)
    else:
        for rows, batch in feed.batches():
            test.partial_fit(batch, **people.design(rows), mask=mask)
            del batch  # before the next one is read


def _publish(
    test: TweedieGroupTest, people: Participants | None, results: Results
) -> str:
    study, options = results.study, results.study.plan.options
    frame, unpack = study.plan.frame, study.feed.packing.unpack
    absent = {"p_fwe": not options.permutations, "tfce": not options.tfce}
    maps, meanings = {}, {}
    for name, (attribute, meaning) in _MAPS.items():
        if not absent.get(name):
            maps[name], meanings[name] = unpack(getattr(test, attribute)), meaning
    if options.method == "npmle":
        interval = unpack(test.noncentrality_interval_)
        for side, end in enumerate(("lower", "upper")):
            name = f"noncentrality_{end}"
            maps[name] = interval[..., side]
            meanings[name] = f"The {end} end of their {100 * options.level:g}% intervals."
    for name, values in maps.items():
        # In a map of p-values, a background of 0 would pass every threshold.
        results.add_map(name, values, meanings[name], outside=name in _P_VALUES)
    results.add_map("valid_count", unpack(test.n_samples_), "Valid subjects, or pairs.")
    tested = np.isfinite(maps["t2"])
    results.add_map("mask", tested, f"The {frame.site}s tested.")

    rule = {key: getattr(options, key) for key in ("fwe", "fdr", "top", "smooth")}
    selected = unpack(test.select(**rule))
    # With missing data T2 is not comparable between sites, but p is, until it underflows.
    order = np.lexsort((maps["t2"].ravel(), -maps["p"].ravel()))
    score = np.argsort(order).reshape(frame.shape)
    numbers, columns, rows = find_clusters(frame, selected, score, maps)
    name = "clusters" if frame.is_image else "selected"
    results.add_map(name, numbers, f"The selected {frame.site}s.")
    results.add_table(f"{name}.tsv", columns, rows, "The table of findings.")

    fitted = _fitted(test, people, study) | {
        "n_tested": tested.sum(),
        "selection": {key: value for key, value in rule.items() if value},
        "n_selected": selected.sum(),
        "n_clusters": len(rows) if frame.is_image else None,
        "least": {name: np.nanmin(maps[name]) for name in _P_VALUES if name in maps},
    }
    source = people or study.plan.stored
    results.add_summary(test.summary_, levels=source.levels if source else {})
    results.finish(
        f"Group comparison: {' and '.join(map(str, test.classes_))}",
        partial(report.sections, study, maps, selected, rows, fitted),
        report.methods(study, fitted),
        fitted,
        people.labels.tolist() if people else None,
    )
    return report.outcome(study, fitted)


def _fitted(
    test: TweedieGroupTest, people: Participants | None, study: Study
) -> dict[str, Any]:
    options, summary = study.plan.options, test.summary_
    paired, labels = summary._model.kind == "paired", test.classes_.tolist()
    sizes = Counter(people.labels.tolist() if people else [])
    if paired:
        sizes = Counter(dict.fromkeys(labels, summary.n_samples // 2))
    elif study.plan.stored:  # a summary knows only the count at its fullest site
        for label, moments in study.plan.stored.summary._groups.items():
            sizes[label] += int(moments.count.max())
    dfn, dfd = test.df_
    npmle = options.method == "npmle"
    return {
        "groups": {str(label): sizes[label] for label in labels},
        "paired": paired,
        "covariates": summary._model.covariates,
        "df": [dfn, float(np.nanmax(to_numpy(dfd)))],
        "n_relabellings": test.n_permutations_ if options.permutations else 0,
        "n_iter": test.n_iter_,
        "converged": test.converged_,
        "prior": to_numpy(test.noncentrality_prior_) if npmle else None,
    }
