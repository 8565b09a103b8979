"""The parts that every report has."""

import shlex
from typing import Any

from geomstats_shrink import __version__
from geomstats_shrink._cli.messages import count
from geomstats_shrink._cli.metrics import METRICS
from geomstats_shrink._cli.reading.study import Study
from geomstats_shrink._cli.report import page

_CITATION = (
    "C.-H. Yang, H. Doss and B. C. Vemuri (2020). An Empirical Bayes Approach to "
    "Shrinkage Estimation on the Manifold of Symmetric Positive-Definite Matrices. "
    "arXiv:2007.02153."
)


def opening(study: Study, warnings: list[str]) -> list[str]:
    """Return what must be read first."""
    note = study.plan.options.note
    parts = [page.paragraph(note, "note")] if note else []
    return parts + [page.paragraph(f"Warning: {text}", "warning") for text in warnings]


def methods(study: Study, analysis: str) -> str:
    """Return the paragraph to cite."""
    text = page.paragraph(f"{_data(study)} {analysis}", "methods")
    return page.section("Methods", text, page.paragraph(_CITATION))


def files(study: Study, meanings: dict[str, str], versions: dict[str, str]) -> str:
    """Return the list of results, and what made them."""
    rows = [{"name": name, "meaning": meaning} for name, meaning in meanings.items()]
    return page.section(
        "Files",
        page.table({"name": "File", "meaning": "Content"}, rows),
        page.code(shlex.join(["geomstats-shrink", *study.plan.options.argv])),
        page.paragraph(", ".join(map(" ".join, versions.items())), "small"),
    )


def quality(study: Study, subjects: list[dict[str, Any]]) -> str:
    """Return the section on the subjects."""
    plan, site = study.plan, study.plan.frame.site
    parts = []
    if study.content:
        text = f"Tensor layout: {study.content.layout} ({study.content.evidence})."
        parts.append(page.paragraph(text))
    if plan.stored:
        unseen = count(plan.stored.summary.n_samples, "subject")
        parts.append(page.paragraph(f"The {unseen} of stored summaries are not shown."))
    if subjects:
        flagged = sum(bool(row["flags"]) for row in subjects)
        headings = {
            "subject": "Subject",
            "group": "Group",
            "valid": f"Valid {site}s",
            "failed": "Failed fits" if plan.frame.is_image else "Invalid",
            "median_md": "Median MD",
            "coverage": "Coverage",
            "distance": "Distance",
            "flags": "Flags",
        }
        parts += [
            page.paragraph(
                f"{flagged} of {count(len(subjects), 'subject')} flagged. A flag "
                "asks for a look; it leaves nobody out. Coverage is the share of the "
                "mask at which a subject is valid. Distance is its mean distance "
                f"from the median at each {site}. In a large mask, both come "
                f"from a sample of the {site}s."
            ),
            page.table(
                {key: text for key, text in headings.items() if key in subjects[0]},
                sorted(subjects, key=lambda row: not row["flags"]),
                rest="subjects.tsv",
                marked=flagged,
            ),
        ]
    return page.section("Subjects", *parts)


def _data(study: Study) -> str:
    plan, frame = study.plan, study.plan.frame
    what = "diffusion tensors" if frame.is_image else f"{frame.n} x {frame.n} matrices"
    metric = METRICS[plan.options.metric].title
    derived = " (those valid in at least half of the subjects)" * (plan.mask is None)
    failed = sum(record.n_failed for record in study.survey.records)
    fate = "clipped" if plan.options.on_invalid == "clip" else "left out"
    return (
        f"We analysed the {what} of {count(plan.n_subjects, 'subject')} at "
        f"{count(study.mask.sum(), frame.site)}{derived} under the {metric}, "
        f"with geomstats-shrink {__version__}."
    ) + (
        f" Matrices that were not finite and clearly positive definite ({failed:,} "
        f"in all) were {fate} at their {frame.site}."
    ) * (failed > 0)
