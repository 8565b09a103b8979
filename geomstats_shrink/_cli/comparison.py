"""What ``compare`` leaves: the maps, tables and report of a fitted test."""

import re
from collections import Counter
from typing import Any

import numpy as np

from geomstats_shrink import Summary
from geomstats_shrink._cli import clusters, contrasts
from geomstats_shrink._cli.measures import entries, tensor_measures
from geomstats_shrink._cli.messages import count
from geomstats_shrink._cli.output import write_table
from geomstats_shrink._cli.report.findings import Exhibits
from geomstats_shrink._cli.run import Run
from geomstats_shrink._cli.statements import state
from geomstats_shrink.io import Participants

# File name: the test's attribute, and what it means.
_MAPS = {
    "t2": ("t2_", "{statistic}."),
    "p": ("pvalue_", "Uncorrected p-values."),
    "q": ("qvalue_", "p-values adjusted for the false discovery rate."),
    "p_fwe": ("pvalue_fwe_", "Family-wise p-values, from the permutations."),
    "tfce": ("tfce_", "The cluster-enhanced z scores."),
    "noncentrality_raw": ("noncentrality_mom_", "Non-centralities, biased if selected."),
    "noncentrality": ("noncentrality_", "Non-centralities, corrected for selection."),
    "effect_size": ("effect_size_", "The effect size: {effect}."),
}
_P_VALUES = ("p", "q", "p_fwe")


def publish(test: Any, people: Participants | None, job: Run) -> str:
    """Write all the results, and return the outcome in a line."""
    options, summary = job.options, test.summary_
    fitted = _fitted(test, people, job)
    terms = _terms(fitted)
    maps = _add_statistics(test, job, terms)
    tested = np.isfinite(maps["t2"])
    if summary.regression:
        fit = contrasts.of_predictor(test, fitted["predictor"]["name"])
    else:
        fit = contrasts.of_groups(test)
        fitted["group_means"] = contrasts.add_group_means(job, fit)
    at_peaks = maps | _effect_interval(maps) | contrasts.add_signed_maps(job, fit, tested)

    rule = {key: getattr(options, key) for key in ("fwe", "fdr", "top", "smooth")}
    selected = np.asarray(test.select(**rule))
    exhibits = _add_findings(job, people, fit, selected, at_peaks)
    fitted |= {
        "contrasts": {contrast.name: contrast.meaning for contrast in fit.contrasts},
        "n_tested": tested.sum(),
        "selection": {key: value for key, value in rule.items() if value},
        "n_selected": selected.sum(),
        "n_clusters": len(exhibits.rows) if job.holds_tensors else None,
        "least": {name: np.nanmin(maps[name]) for name in _P_VALUES if name in maps},
    }
    sized = not np.isnan(maps["noncentrality"]).all()
    words, outcome = _describe_selection(job, fitted, sized)
    table = people.covariates if people else None
    job.finish(
        summary,
        fitted,
        {"predictor" if summary.regression else "group": people.y} if people else {},
        maps=maps,
        selected=selected,
        exhibits=exhibits,
        adjusted=_columns(summary) if table is None else list(table),
        reduced=np.asarray(test.rank_)[tested].min() < test.space.dim,
        sized=sized,
        effect=terms["effect"],
        rule=words,
        outcome=outcome,
    )
    if exhibits.peaks:
        where = "the peak of cluster 1" if job.holds_tensors else "the first"
        where = exhibits.rows[0].get("regions", where)
        outcome += f" At {where}: {exhibits.rows[0]['finding']}."
    return outcome


def _columns(summary: Summary) -> list[str]:
    """Name a summary's covariates, with each factor once."""
    return list(
        dict.fromkeys(re.sub("(.*): .* vs .*", r"\1", x) for x in summary.covariates)
    )


def _terms(fitted: dict[str, Any]) -> dict[str, str]:
    """Say what the statistic and the effect size are in this design."""
    statistic, effect = "Hotelling's T²", "Mahalanobis distance between the groups"
    if fitted["predictor"]:
        effect = f"Mahalanobis distance per unit of “{fitted['predictor']['name']}”"
    elif len(fitted["groups"]) > 2:
        statistic = "The Hotelling-Lawley T₀²"
        effect = "root mean square Mahalanobis distance between pairs of groups"
    return {"statistic": statistic, "effect": f"the corrected {effect}"}


def _add_statistics(test: Any, job: Run, terms: dict[str, str]) -> dict[str, np.ndarray]:
    """Write the maps of the test, and return those that the tables show."""
    options = job.options
    absent = {"p_fwe": not options.permutations, "tfce": not options.tfce}
    maps, meanings = {}, {}
    for name, (attribute, meaning) in _MAPS.items():
        if not absent.get(name):
            maps[name] = np.asarray(getattr(test, attribute))
            meanings[name] = meaning.format(**terms)
    if options.method == "npmle":
        interval = np.asarray(test.noncentrality_interval_)
        for side, end in enumerate(("lower", "upper")):
            name, level = f"noncentrality_{end}", 100 * options.level
            maps[name] = interval[..., side]
            meanings[name] = (
                f"The {end} end of each non-centrality's {level:g}% interval."
            )
    tested = np.isfinite(maps["t2"])
    for name, values in maps.items():
        # In a map of p-values, a background of 0 would pass every threshold. An effect
        # that cannot be sized stays NaN, as 0 would say that there is none.
        background = job.background + (name in _P_VALUES)
        filled = np.where(tested, values, values.dtype.type(background))
        job.add_map(name, filled, meanings[name], outside=np.nan)
    job.add_map("valid_count", test.n_samples_, "Valid subjects, or pairs.")
    job.add_map("mask", tested, f"The {job.site}s tested.")
    return maps


def _effect_interval(maps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Carry the interval over to the effect size, which grows as its square root."""
    estimate = np.where(maps["noncentrality"] == 0, np.inf, maps["noncentrality"])
    return {
        f"effect_size_{end}": maps["effect_size"] * np.sqrt(maps[bound] / estimate)
        for end in ("lower", "upper")
        if (bound := f"noncentrality_{end}") in maps
    }


def _add_findings(
    job: Run,
    people: Participants | None,
    fit: contrasts.Fit,
    selected: np.ndarray,
    maps: dict[str, np.ndarray],
) -> Exhibits:
    """Write the maps and tables of findings. The report shows the last of them."""
    # With missing data T2 is not comparable between sites, but p is, until it underflows.
    order = np.lexsort((maps["t2"].ravel(), -maps["p"].ravel()))
    score = np.argsort(order).reshape(selected.shape)
    measures = (tensor_measures if job.holds_tensors else entries)(job.study.shape[-1])
    finders = [clusters.find_clusters if job.is_image else clusters.find_sites]
    if job.options.tracts is not None:
        finders.append(clusters.find_runs)
    for find in finders:
        findings = find(job, selected, score)
        statements = state(fit, measures, findings.peaks, job.study.regions)
        columns = [*findings.columns, *maps, *["finding"] * bool(fit.contrasts)]
        rows = [
            dict(zip(findings.columns, place, strict=True))
            | {name: values.flat[peak] for name, values in maps.items()}
            | ({"finding": said[0].words} if said else {})
            for place, peak, said in zip(
                findings.places, findings.peaks, statements, strict=True
            )
        ]
        job.add_map(findings.name, findings.map, f"The selected {job.site}s.")
        path = job.add_file(f"{findings.name}.tsv", "The table of findings.")
        write_table(path, columns, rows)
    return Exhibits(job, people, fit, measures, findings, rows, statements)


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
    claim = "The groups differ"
    if fitted["predictor"]:
        claim = f"The means change with “{fitted['predictor']['name']}”"
    return rule, f"{claim} at {where} at {rule}."


def _fitted(test: Any, people: Participants | None, job: Run) -> dict[str, Any]:
    options, summary = job.options, test.summary_
    groups, predictor = {}, None
    if summary.regression:
        name = options.predictor or "predictor"
        predictor = {
            "name": name,
            "mean": test.predictor_mean_,
            "std": test.predictor_std_,
        }
    else:
        sizes = Counter(people.y.tolist() if people else [])
        sizes.update(job.stored.group_sizes if job.stored else {})
        groups = {str(label): sizes[label] for label in test.classes_.tolist()}
    dfn, dfd = (np.nanmax(np.asarray(df)) for df in test.df_)
    npmle = options.method == "npmle"
    return {
        "groups": groups,
        "predictor": predictor,
        "paired": summary.paired,
        "covariates": summary.covariates,
        "df": [int(dfn), float(dfd)],
        "n_relabellings": test.n_permutations_ if options.permutations else 0,
        "n_iter": test.n_iter_,
        "converged": test.converged_,
        "prior": np.asarray(test.noncentrality_prior_) if npmle else None,
    }
