"""``compare`` with one matrix per subject: the whole-matrix test, and what it leaves."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geomstats_shrink import WholeMatrixTest
from geomstats_shrink._cli.contrasts import file_names
from geomstats_shrink._cli.messages import count, warn
from geomstats_shrink._cli.output import write_table
from geomstats_shrink._cli.run import Run
from geomstats_shrink.io import Participants

_OF_SITES = (
    "add_summary",
    "save_summary",
    "unequal_covariance",
    "moderated",
    "tfce",
    "top",
    "sub_networks",
)


def check_options(job: Run, reason: str = "") -> None:
    """Refuse what only the test of sites has. ``reason`` is why that cannot run."""
    options = job.options
    clashes = [f"--{name.replace('_', '-')}" for name in _OF_SITES if vars(options)[name]]
    clashes += ["--permutations 0"] * (not options.permutations)
    clashes += ["--fdr"] * bool(options.fdr)
    if clashes:
        raise ValueError(
            f"{reason}The whole-matrix test does not go with {clashes[0]}. Drop that"
            + ", or cut the matrices into sites with --sub-networks 3" * bool(reason)
            + "."
        )


def run(job: Run, people: Participants) -> str:
    """Test the matrices, write the results, and return the outcome in a line."""
    options = job.options
    if job.study.shape[1:-2]:
        raise ValueError(
            "--whole-matrix needs one matrix per subject, but these files have "
            f"{job.site}s. Drop it."
        )
    people = _valid_subjects(job, people)
    test: Any = WholeMatrixTest(
        job.estimator_options["space"],
        options.permutations,
        options.seed,
        continuous=bool(options.predictor),
        progress=job.progress,
        on_invalid="clip" if options.on_invalid == "clip" else "raise",
        n_jobs=options.jobs,
    )
    y = pd.Series(people.y, name=options.predictor)
    covariates = people.covariates
    test.fit(job.study, y, covariates, pairs=people.pairs, blocks=people.blocks)

    regions, edges = test.region_table(1), test.edge_table(options.fwe)
    for name, table, meaning in (
        ("regions", regions, "Every region's family-wise p-value."),
        ("edges", edges, "The selected edges."),
    ):
        path = job.add_file(f"{name}.tsv", meaning)
        write_table(path, list(table), table.to_dict("records"))
    regions = regions[regions.p_fwe <= options.fwe]
    sizes = {} if options.predictor else dict(sorted(Counter(people.y.tolist()).items()))
    fitted = {
        "test": "whole-matrix",
        "groups": sizes,
        "predictor": {"name": options.predictor} if options.predictor else None,
        "paired": people.pairs is not None,
        "covariates": [] if covariates is None else list(covariates),
        "n_relabellings": test.n_permutations_,
        "p": test.pvalue_,
        "selection": {"fwe": options.fwe},
        "selected_regions": regions.region.tolist(),
        "n_selected_edges": len(edges),
    }
    outcome = _outcome(fitted, options.fwe, len(test.regions_))
    job.finish(
        None,
        fitted,
        {"predictor" if options.predictor else "group": people.y},
        template="whole_matrix",
        outcome=outcome,
        test=test,
        differences=_add_matrices(job, test),
        regions=regions.to_dict("records"),
        edges=edges.to_dict("records"),
    )
    return outcome


def _valid_subjects(job: Run, people: Participants) -> Participants:
    """Leave out the subjects whose one matrix is invalid, as --on-invalid omit asks."""
    table = job.study.quality_table()
    valid = table["valid"].to_numpy() > 0
    if valid.all():
        return people
    names = table.subject[~valid].tolist()
    warn(
        f"{count(len(names), 'subject')} without a valid matrix had to be left out: "
        f"{', '.join(names[:10])}{' and others' * (len(names) > 10)}."
    )
    job.study = job.study.take(valid)
    rows = {
        name: getattr(people, name) for name in ("y", "covariates", "pairs", "blocks")
    }
    kept = {name: column[valid] for name, column in rows.items() if column is not None}
    if "covariates" in kept:
        kept["covariates"] = kept["covariates"].reset_index(drop=True)
    return replace(people, **kept)


def _add_matrices(job: Run, test: Any) -> dict[str, np.ndarray]:
    """Write the matrices. Returns each later group's mean less the first's, by label."""
    job.add_matrix("edge_p_fwe", test.edge_pvalue_fwe_, "Family-wise p-values of edges.")
    meaning = "Each tested entry's partial correlation with the groups or the predictor."
    job.add_matrix("edge_correlation", test.edge_correlation_, meaning)
    for name in ("difference", "slope"):
        if hasattr(test, f"{name}_"):
            meaning = f"The {name} in the tested entries. Overstated if selected."
            job.add_matrix(f"tested_{name}", getattr(test, f"{name}_"), meaning)
    labels, differences = list(map(str, getattr(test, "classes_", []))), {}
    for k, (label, name) in enumerate(zip(labels, file_names(labels), strict=True)):
        means = np.asarray(test.group_means_)
        job.add_matrix(f"mean_{name}", means[k], f"The mean of “{label}”.")
        if k:
            differences[label] = means[k] - means[0]
            meaning = f"The mean of “{label}” less that of “{labels[0]}”."
            name = "difference" + f"_{name}" * (len(labels) > 2)
            job.add_matrix(name, differences[label], meaning)
    return differences


def _outcome(fitted: dict[str, Any], rate: float, n_regions: int) -> str:
    found, regions = fitted["p"] <= rate, fitted["selected_regions"]
    claim = "The groups differ" if found else "The groups are not shown to differ"
    if fitted["predictor"]:
        verb = "change" if found else "are not shown to change"
        claim = f"The matrices {verb} with “{fitted['predictor']['name']}”"
    return (
        f"{claim} as a whole (p = {fitted['p']:.2g}). At a family-wise error rate of "
        f"{rate:g}, {len(regions)} of {n_regions} regions and "
        f"{count(fitted['n_selected_edges'], 'edge')} are selected."
        + (f" The strongest region is “{regions[0]}”." if regions else "")
    )
