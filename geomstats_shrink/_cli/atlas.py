"""The ``atlas`` command."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
)
from geomstats_shrink._cli.metrics import AFFINE
from geomstats_shrink._cli.output import check_inputs_outside
from geomstats_shrink._cli.run import Run
from geomstats_shrink.diffusion import fractional_anisotropy, mean_diffusivity
from geomstats_shrink.io import open_study

ESTIMATORS = {
    "auto": SureAutoFrechetMean,
    "sure-full": SureFullFrechetMean,
    "sure-fm": SureFrechetMean,
    "plain": SiteFrechetMean,
}
_FITTED = (
    "risk_",
    "sample_risk_",
    "sure_",
    "choice_",
    "bandwidth_",
    "candidate_risks_",
    "lambda_",
    "prior_mean_",
)


def run(job: Run) -> str:
    """Write an atlas, and return the outcome in a line."""
    options = job.options
    _check_options(options)
    job.open(options.files, options.reference)
    _settle(job)
    mean = ESTIMATORS[options.estimator](**job.estimator_options, robust=options.robust)
    if options.estimator == "auto":
        mean.set_params(spatial=options.spatial, reference=_reference(job))
    if job.stored:
        mean.fit_summary(job.stored, partial=True)
    if options.files:
        (mean.partial_fit if job.stored else mean.fit)(job.study)
    return _publish(mean, job)


def _check_options(options: Namespace) -> None:
    files, auto = options.files, options.estimator == "auto"
    if not (files or options.add_summary):
        raise ValueError("Give the subjects' files, or stored summaries (--add-summary).")
    if auto and options.add_summary:
        raise ValueError(
            "The default estimator needs each subject's residuals, which a summary does "
            "not hold. With --add-summary, pass --estimator sure-full, sure-fm or plain."
        )
    if options.robust and options.add_summary:
        raise ValueError(
            "--robust compares each subject with all the others, which a summary does "
            "not hold. Drop it, or give all subjects' files in place of --add-summary."
        )
    if not auto and (options.reference or options.spatial):
        flag = "--reference" if options.reference else "--spatial"
        raise ValueError(f"{flag} needs --estimator auto, which is the default.")


def _settle(job: Run) -> None:
    """Fill in and check the options that depend on the files."""
    options = job.options
    if options.spatial is None:
        options.spatial = options.estimator == "auto" and job.is_image
    if job.n_subjects < 2 and options.estimator != "plain":
        raise ValueError(
            "Shrinkage needs at least 2 subjects to estimate the noise. Give more files, "
            "or pass --estimator plain."
        )
    if job.n_subjects < 3 and options.covariance:
        raise ValueError("--covariance needs at least 3 subjects. Give more, or drop it.")


def _reference(job: Run) -> np.ndarray | None:
    path, layout = job.options.reference, job.options.layout
    if not path:
        return None
    if any(Path(path).samefile(subject) for subject in job.options.files):
        raise ValueError(
            f"The reference {path} is also a subject. It must come from other scans."
        )
    axes, like = job.options.axes, job.study
    with open_study(
        path, None, layout, axes=axes, like=like, lazy=True, progress=False
    ) as one:
        check_inputs_outside(job.options.output, one.files)
        if len(one) > 1:
            raise ValueError(f"The reference {path} holds {len(one)} subjects. Give one.")
        return one.read(0)


def _publish(mean: Any, job: Run) -> str:
    options, mask = job.options, job.study.mask
    maps = {"mean": np.asarray(mean.estimate_)}
    name = "mean_tensor" if job.is_image else "mean"
    job.add_matrix(name, maps["mean"], "The estimated means, stored as the inputs are.")
    if job.is_image:
        fa = np.zeros(mask.shape, np.float32)
        fa[mask] = fractional_anisotropy(maps["mean"][mask])
        job.add_map("fa", fa, "Their fractional anisotropy.")
        job.add_map("md", mean_diffusivity(maps["mean"]), "Their mean diffusivity.")
    unshrunk = 0 * maps["mean"][..., 0, 0]
    maps["shrinkage"] = np.asarray(getattr(mean, "shrinkage_", unshrunk))
    maps["valid_count"] = np.asarray(mean.n_samples_)
    job.add_map("shrinkage", maps["shrinkage"], "The weight on the target, 0 to 1.")
    if maps["valid_count"].max() > 1:
        meaning = "The radius of a 95% confidence ball about each mean, in the metric."
        job.add_map("confidence_radius", mean.confidence_radius(0.95), meaning)
    job.add_map("valid_count", maps["valid_count"], "The number of valid subjects.")
    job.add_map("mask", mask, f"The {job.site}s analysed.")

    fitted = {"estimator": type(mean).__name__} | _fitted(mean)
    if options.covariance:
        full = _sure_full(mean, job)
        meaning = "SURE.Full's covariances of the metric's coordinates."
        job.add_map("covariance", full.covariance_, meaning)
        fitted |= {"nu": full.nu_, "covariance_risk": full.covariance_risk_}
    if mask.sum() == 1 and not options.reference:
        outcome = "This is the plain mean: one site has no others to be shrunk toward."
    elif "relative_risk" in fitted:
        share = f"{fitted['relative_risk']:.2f} times that of the plain means"
        outcome = f"The estimated squared error is {share}."
    else:
        outcome = "These are plain means: nothing was shrunk."
    if "relative_risk" in fitted:
        maps["plain"] = np.asarray(mean.sample_mean_)
    shown = {"maps": maps, "mask": mask, "candidates": _candidates(fitted)}
    columns = {"weight": np.asarray(mean.weights_)} if options.robust else {}
    job.finish(mean.summary_, fitted, columns, outcome=outcome, **shown)
    return outcome


def _sure_full(mean: Any, job: Run) -> SureFullFrechetMean:
    """Fit SURE.Full to the same samples: from their summary, if the metric allows."""
    if isinstance(mean, SureFullFrechetMean):
        return mean
    full = SureFullFrechetMean(**job.estimator_options)
    if job.options.metric == AFFINE:
        return full.fit(job.study, weights=getattr(mean, "weights_", None))
    return full.set_params(chart=mean.chart_).fit_summary(mean.summary_, partial=True)


def _fitted(mean: Any) -> dict[str, Any]:
    """Return the fitted values that this estimator has."""
    found = {name[:-1]: getattr(mean, name) for name in _FITTED if hasattr(mean, name)}
    found = {k: v.tolist() if hasattr(v, "shape") else v for k, v in found.items()}
    if found.get("sample_risk"):
        found["relative_risk"] = found["risk"] / found["sample_risk"]
    return found


def _candidates(fitted: dict[str, Any]) -> list[dict[str, Any]]:
    """List the ways of shrinking that were tried: those in the mix first, by risk."""
    chosen, plain = fitted.get("choice", "").split(" + "), fitted.get("sample_risk") or 1
    rows = [
        {"name": name, "risk": risk / plain, "used": "yes" * (name in chosen)}
        for name, risk in fitted.get("candidate_risks", {}).items()
    ]
    return sorted(rows, key=lambda row: (not row["used"], row["risk"]))
