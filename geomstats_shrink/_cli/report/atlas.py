"""What the report of ``atlas`` shows and says."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from geomstats_shrink._cli.reading.study import Study
from geomstats_shrink._cli.report import page
from geomstats_shrink._cli.report.figures import Mosaics, panels

_PAPER = "(Yang, Doss and Vemuri, 2020)"
_SURE = "Stein's unbiased risk estimate (SURE)"


def outcome(study: Study, fitted: dict[str, Any]) -> str:
    """Say what shrinkage gained."""
    if study.mask.sum() == 1 and not study.plan.options.reference:
        return "This is the plain mean: one site has no others to be shrunk toward."
    if "relative_risk" not in fitted:
        return "These are plain means: nothing was shrunk."
    return (
        f"The estimated squared error is {fitted['relative_risk']:.2f} times that of the "
        "plain means."
    )


def sections(
    study: Study, maps: dict[str, np.ndarray], fitted: dict[str, Any]
) -> list[str]:
    """Return the report's own parts."""
    frame, n = study.plan.frame, study.plan.n_subjects
    headline: dict[str, Any] = {"Subjects": n, f"{frame.site.title()}s": study.mask.sum()}
    gain = [page.paragraph(outcome(study, fitted))]
    if "relative_risk" in fitted:
        headline["Estimated error saved"] = f"{1 - fitted['relative_risk']:.0%}"
        headline["Mean weight"] = f"{np.nanmean(maps['shrinkage']):.2f}"
        gain = _gain(study, maps, fitted)
    if study.content:
        headline["Layout"] = study.content.layout
    atlas = _images(study, maps) if frame.is_image else _arrays(study, maps)
    return [
        page.headline(headline),
        page.section("Atlas", *atlas),
        page.section("Estimated gain", *gain),
    ]


def _images(study: Study, maps: dict[str, np.ndarray]) -> list[str]:
    mosaics, n = Mosaics(study.plan.frame), study.plan.n_subjects
    caption = (
        "The atlas. Brightness is FA; red, green and blue are the tensors' x, y and z "
        "directions."
    )
    parts = [mosaics.color_fa(maps["mean"], caption)]
    if maps["valid_count"][study.mask].min() < n:
        counts = np.where(study.mask, maps["valid_count"], np.nan)
        caption = "The number of subjects with a valid tensor."
        style = {"cmap": "cividis", "label": "Valid subjects", "vmin": 0, "vmax": n}
        parts.append(mosaics.overlay(counts, None, caption, **style))
    return parts


def _arrays(study: Study, maps: dict[str, np.ndarray]) -> list[str]:
    frame, counts = study.plan.frame, maps["valid_count"][study.mask]
    site = np.flatnonzero(np.isfinite(maps["mean"][..., 0, 0]))[0]
    draws = [partial(_matrix, maps["mean"].reshape(-1, frame.n, frame.n)[site])]
    caption = f"The estimated mean at site {frame.locate(site)}."
    if counts.min() < study.plan.n_subjects:
        draws.append(partial(_histogram, counts, "Valid subjects"))
        caption += " Right: how many subjects are valid at the sites."
    return [panels(caption, *draws)]


def _gain(study: Study, maps: dict[str, np.ndarray], fitted: dict[str, Any]) -> list[str]:
    frame, share, weights = study.plan.frame, fitted["relative_risk"], maps["shrinkage"]
    text = outcome(study, fitted)
    if 0.05 < share < study.plan.n_subjects / (study.plan.n_subjects + 1):
        text += (
            f" Plain means would need about {study.plan.n_subjects / share:,.0f} "
            "subjects to match it."
        )
    parts = [
        page.paragraph(
            f"{text} The figure is SURE, an estimate from these same data. It assumes "
            "that subjects are independent, and is rough when there are few "
            f"{frame.site}s."
        )
    ]
    caption = "The weight on the target: 0 keeps the plain mean, and 1 replaces it."
    low, high = np.nanmin(weights), np.nanmax(weights)
    if high - low < 1e-6:
        parts.append(page.paragraph(f"Every {frame.site} has the weight {high:.3g}."))
    elif frame.is_image:
        style = {"cmap": "viridis", "label": "Shrinkage weight", "vmin": 0}
        parts.append(Mosaics(frame).overlay(weights, None, caption, **style))
    else:
        parts.append(panels(caption, partial(_histogram, weights, "Shrinkage weight")))
    if "candidate_risks" in fitted:
        risks, chosen = fitted["candidate_risks"], fitted["choice"].split(" + ")
        order = sorted(risks, key=lambda name: (name not in chosen, risks[name]))
        rows = [
            {
                "name": name,
                "risk": risks[name] / fitted["sample_risk"],
                "used": "yes" if name in chosen else "",
            }
            for name in order
        ]
        headings = {
            "name": "Candidate",
            "risk": "Its error alone (plain = 1)",
            "used": "In the mix",
        }
        parts += [
            page.paragraph("The estimate mixes the ways of shrinking that lower SURE:"),
            page.table(headings, rows),
        ]
    return parts


def methods(study: Study, fitted: dict[str, Any]) -> str:
    """Describe the estimator, for a paper."""
    options, site = study.plan.options, study.plan.frame.site
    text = f"The Fréchet mean was computed at each {site}"
    if options.estimator == "auto":
        targets = ["the overall mean"]
        targets += [f"a Gaussian average of neighbouring {site}s"] * options.spatial
        targets += ["a reference atlas"] * bool(options.reference)
        text += (
            f" and shrunk by an extension of the empirical Bayes method {_PAPER}, with "
            f"targets and weights chosen by {_SURE}. The targets on offer included "
            f"{' and '.join(targets)}; the rule chosen was “{fitted['choice']}”"
        )
        if fitted["bandwidth"]:
            unit = "the images' unit of length" if study.content else "sites"
            text += f" (a bandwidth is a standard deviation, in {unit})"
    elif options.estimator != "plain":
        name = {"sure-full": "SURE.Full", "sure-fm": "SURE-FM"}[options.estimator]
        text += (
            f" and shrunk toward a common mean by the {name} estimator {_PAPER}, whose "
            f"hyperparameters minimise {_SURE}"
        )
    text += "."
    if "relative_risk" in fitted:
        text += " " + outcome(study, fitted).replace(" is ", " was ")
    if options.covariance:
        text += f" Covariances were estimated by SURE.Full {_PAPER}."
    return text


def _matrix(matrix: np.ndarray, ax: Axes) -> None:
    reach = abs(matrix).max()
    ax.figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), ax=ax)
    ax.locator_params(integer=True)
    ax.set(xlabel="Column", ylabel="Row")


def _histogram(values: np.ndarray, label: str, ax: Axes) -> None:
    if values.dtype.kind == "i":
        ax.bar(*np.unique(values, return_counts=True))
        ax.set_xlim(-0.5, values.max() + 1)
        ax.locator_params(integer=True)
    else:
        ax.hist(values[np.isfinite(values)], bins=40, range=(0, 1))
    ax.set(xlabel=label, ylabel="Sites")
