"""What the report of ``compare`` shows and says."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from geomstats_shrink._cli.messages import count
from geomstats_shrink._cli.reading.study import Study
from geomstats_shrink._cli.report import page
from geomstats_shrink._cli.report.figures import Mosaics, panels
from geomstats_shrink._diffusion import fractional_anisotropy
from geomstats_shrink.io._layouts import evenly
from geomstats_shrink.plotting import plot_effects

_BACKGROUND_SUBJECTS = 6
_MOST_FINDINGS = 20
_HEADINGS = {
    "site": "Site",
    "cluster": "Cluster",
    "voxels": "Voxels",
    "x": "x (mm)",
    "y": "y (mm)",
    "z": "z (mm)",
    "t2": "T²",
    "p": "p",
    "q": "q (FDR)",
    "p_fwe": "p (FWE)",
    "noncentrality_raw": "Raw λ",
    "noncentrality": "Corrected λ",
    "effect_size": "Effect size",
}
_METHODS = {
    "npmle": "posterior means under a nonparametric maximum-likelihood prior, which "
    "corrects for selection bias (after Yang, Doss and Vemuri, 2020)",
    "lindsey": "Tweedie's formula with Lindsey's density fit, which corrects for "
    "selection bias (Yang, Doss and Vemuri, 2020)",
    "mom": "the method of moments, with no correction for selection bias",
}


def outcome(study: Study, fitted: dict[str, Any]) -> str:
    """Say what was found."""
    options, site = study.plan.options, study.plan.frame.site
    share = f"{fitted['n_selected']:,} of {count(fitted['n_tested'], site)}"
    if fitted["n_clusters"]:
        share += f", in {count(fitted['n_clusters'], 'cluster')},"
    if options.top:
        return f"{share} are {_rule(options)}. That is a ranking, not a test."
    if not fitted["n_selected"]:
        return f"The groups differ at no {site} at {_rule(options)}."
    return f"The groups differ at {share} at {_rule(options)}."


def _rule(options: Namespace) -> str:
    if options.top:
        smoothed = f", smoothed by a box of {options.smooth}" * bool(options.smooth)
        return f"the top {100 * options.top:g}% by corrected non-centrality{smoothed}"
    if options.fwe:
        return f"a family-wise error rate of {options.fwe:g}"
    return f"a false discovery rate of {options.fdr:g}"


def sections(
    study: Study,
    maps: dict[str, np.ndarray],
    selected: np.ndarray,
    rows: list[dict[str, Any]],
    fitted: dict[str, Any],
) -> list[str]:
    """Return the report's own parts."""
    frame = study.plan.frame
    headline = {f"Subjects: {label}": n for label, n in fitted["groups"].items()}
    headline[f"{frame.site.title()}s tested"] = fitted["n_tested"]
    headline[f"{frame.site.title()}s selected"] = fitted["n_selected"]
    if "p_fwe" in maps:
        headline["Least family-wise p"] = fitted["least"]["p_fwe"]
    else:
        headline["Least q"] = fitted["least"]["q"]

    findings = [page.paragraph(outcome(study, fitted))]
    if frame.is_image and rows:
        findings.append(
            _selection(study, np.where(selected, maps["effect_size"], np.nan))
        )
    if rows:
        where = "at each cluster's peak" if frame.is_image else "at each selected site"
        findings += [
            page.table(
                {key: text for key, text in _HEADINGS.items() if key in rows[0]},
                rows,
                rest="clusters.tsv" if frame.is_image else "selected.tsv",
                most=_MOST_FINDINGS,
            ),
            page.paragraph(
                f"Values are {where}. λ is the non-centrality, which grows with the "
                "sample size; the effect size is the corrected Mahalanobis distance "
                "between the groups, which does not.",
                "small",
            ),
        ]
    if frame.is_image:
        findings.append(_evidence(study, maps["p"]))
    return [
        page.headline(headline),
        page.section("Findings", *findings),
        page.section("Corrected effects", *_effects(study, maps, selected, fitted)),
        page.section("Fit of the null", _null(maps["p"], frame.site)),
    ]


def _selection(study: Study, effects: np.ndarray) -> str:
    background = _background(study)
    over = "" if background is None else ", over the mean FA of a few subjects"
    return Mosaics(study.plan.frame).overlay(
        effects,
        study.mask if background is None else background,
        f"The corrected effect size at the selected voxels{over}.",
        label="Effect size",
    )


def _evidence(study: Study, pvalues: np.ndarray) -> str:
    evidence = _minus_log10(pvalues)
    return Mosaics(study.plan.frame).overlay(
        evidence,
        None,
        "Uncorrected evidence at every tested voxel, with no threshold.",
        label="−log₁₀ p",
        cmap="viridis",
        vmin=0,
        vmax=np.clip(np.nanmax(evidence), 5, 12),
    )


def _background(study: Study) -> np.ndarray | None:
    subjects, sites = study.feed.subjects, np.flatnonzero(study.mask)
    if not subjects:
        return None
    chosen = evenly(np.arange(len(subjects)), _BACKGROUND_SUBJECTS)
    total = sum(np.nan_to_num(subjects[i].matrices(sites, "omit")) for i in chosen)
    background = np.zeros(study.mask.shape)
    background.flat[sites] = fractional_anisotropy(np.asarray(total))
    return background


def _effects(
    study: Study,
    maps: dict[str, np.ndarray],
    selected: np.ndarray,
    fitted: dict[str, Any],
) -> list[str]:
    raw, corrected = maps["noncentrality_raw"], maps["noncentrality"]
    site = study.plan.frame.site
    if study.plan.options.method == "mom":
        return [page.paragraph("With --method mom, the effects are not corrected.")]
    top = raw >= np.nanquantile(raw, 0.99)
    text = (
        f"The largest raw effects are large partly by chance. In the top 1% of {site}s "
        f"the non-centrality averages {raw[top].mean():.1f} raw, and "
        f"{corrected[top].mean():.1f} corrected."
    )
    draws: list[Callable[[Axes], object]] = [
        lambda ax: plot_effects(raw, corrected, ax=ax, selected=selected)
    ]
    caption = "Corrected against raw effects."
    if fitted["prior"] is not None:
        draws.append(partial(_prior, fitted["prior"], site))
        caption += " Right: the prior that was fitted to all the statistics."
    return [page.paragraph(text), panels(caption, *draws)]


def _prior(prior: np.ndarray, site: str, ax: Axes) -> None:
    atoms, masses = prior[prior[:, 1] > 1e-6].T
    edges = np.linspace(0, max(1.01 * atoms.max(), 25), 26)
    ax.hist(atoms, edges.tolist(), weights=masses, log=True, rwidth=0.9)
    ax.set(xlabel="True non-centrality", ylabel=f"Share of {site}s", ylim=(None, 1.5))


def _null(pvalues: np.ndarray, site: str) -> str:
    p = np.sort(pvalues[np.isfinite(pvalues)]).astype(float)

    def histogram(ax: Axes) -> None:
        ax.hist(p, bins=20, range=(0, 1), density=True, rwidth=0.92)
        ax.axhline(1, color="0.2", ls="--", lw=1)
        ax.set(xlabel="Uncorrected p", ylabel="Density")

    def quantiles(ax: Axes) -> None:
        ranks = np.unique(np.geomspace(1, len(p), 600).round().astype(int))
        expected = -np.log10((ranks - 0.5) / len(p))
        ax.plot(expected, _minus_log10(p[ranks - 1]), ".")
        ax.axline((0, 0), slope=1, color="0.2", ls="--", lw=1)
        ax.set(xlabel="Expected −log₁₀ p", ylabel="Observed −log₁₀ p")

    caption = (
        "The p-values against the null law, which is dashed. True differences add a peak "
        f"near 0. The median p is {np.median(p):.2f}, and would be near 0.5 if most "
        f"{site}s were null. A slope or hump across the whole range points to a "
        f"widespread difference, a confounder, or {site}s that move together; the "
        "family-wise p-values of a permutation test do not rest on this law."
    )
    return panels(caption, histogram, quantiles)


def _minus_log10(p: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p, np.finfo(p.dtype).tiny))


def methods(study: Study, fitted: dict[str, Any]) -> str:
    """Describe the test, for a paper."""
    options, site = study.plan.options, study.plan.frame.site
    groups = " and ".join(f"“{label}” (n = {n})" for label, n in fitted["groups"].items())
    test = f"{'a paired' if fitted['paired'] else 'a two-sample'} Hotelling T² test"
    if options.unequal_covariance:
        test += " that allows unequal covariances"
    if options.moderated:
        test += f", with the covariance shrunk toward those of the other {site}s"
    if fitted["covariates"]:
        names = dict.fromkeys(name.partition(": ")[0] for name in fitted["covariates"])
        test += f", adjusting for {', '.join(names)}"
    sentences = [
        f"The groups {groups} were compared at each {site} by {test}.",
        "False discovery rates follow Benjamini and Hochberg.",
    ]
    if options.permutations:
        score = "threshold-free cluster enhancement" if options.tfce else "statistic"
        scheme = "sign flips" if fitted["paired"] else "relabellings"
        scheme += " within blocks" * bool(options.blocks)
        scheme += " (Freedman-Lane)" * bool(fitted["covariates"])
        sentences.append(
            f"Family-wise p-values come from the maximum {score} over "
            f"{fitted['n_relabellings']:,} {scheme}, the observed one included (seed "
            f"{options.seed})."
        )
    sentences.append(f"Non-centralities were estimated by {_METHODS[options.method]}.")
    verb = "as" if options.top else "at"
    return " ".join(
        [*sentences, f"{site.title()}s were selected {verb} {_rule(options)}."]
    )
