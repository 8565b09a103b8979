"""The ``atlas`` command."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
)
from geomstats_shrink._backend import to_float, to_numpy
from geomstats_shrink._cli.messages import say
from geomstats_shrink._cli.metrics import TANGENT
from geomstats_shrink._cli.output import check_inputs_outside
from geomstats_shrink._cli.reading.inputs import open_files, open_stack
from geomstats_shrink._cli.reading.slabs import Slabs, taking_slabs
from geomstats_shrink._cli.reading.stored import Stored
from geomstats_shrink._cli.reading.study import Plan, Study
from geomstats_shrink._cli.reading.subjects import Scan
from geomstats_shrink._cli.reading.survey import Record, check_alike
from geomstats_shrink._cli.report import atlas as report
from geomstats_shrink._cli.results import Results
from geomstats_shrink._data.moments import check_matrices_fit
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._diffusion import fractional_anisotropy, mean_diffusivity
from geomstats_shrink._means.base import MeanEstimator
from geomstats_shrink.io._arrays import is_array
from geomstats_shrink.io._nifti import NiftiFile, describe_shape

ESTIMATORS = {
    "auto": SureAutoFrechetMean,
    "sure-full": SureFullFrechetMean,
    "sure-fm": SureFrechetMean,
    "plain": SiteFrechetMean,
}
_FITTED = (
    "risk_",
    "sample_risk_",
    "choice_",
    "bandwidth_",
    "candidate_risks_",
    "lambda_",
    "prior_mean_",
)


def run(options: Namespace, folder: Path, warnings: list[str]) -> str:
    """Write an atlas into ``folder``, and return the outcome in a line."""
    plan = _plan(options)
    kind = taking_slabs(ESTIMATORS[options.estimator])
    estimator = kind(plan.space, **plan.estimator_options)
    estimator._check_params()
    if plan.stored:
        estimator._check_summary(plan.stored.summary)
    reference = _read_reference(plan) if options.reference else None
    with plan.read() as study:
        if options.covariance:
            check_matrices_fit(int(study.mask.sum()), plan.space.dim, "--covariance")
        if reference:
            check_alike(
                Record.of(reference, study.survey.sampled), study.survey.records[0]
            )
        _fit(estimator, study)
        if options.spatial:
            study = study.with_neighbours()
            _use_neighbours(estimator, study)
        if reference:
            estimator.set_params(reference=reference.matrices(study.feed.packing.sources))
        return _publish(estimator, Results(folder, study, warnings))


def _plan(options: Namespace) -> Plan:
    files, auto = options.files, options.estimator == "auto"
    if not (files or options.add_summary):
        raise ValueError("Give the subjects' files, or stored summaries (--add-summary).")
    if auto and options.add_summary:
        raise ValueError(
            "The default estimator needs each subject's residuals, which a summary does "
            "not hold. With --add-summary, pass --estimator sure-full, sure-fm or plain."
        )
    if not auto and (options.reference or options.spatial):
        flag = "--reference" if options.reference else "--spatial"
        raise ValueError(f"{flag} needs --estimator auto, which is the default.")
    others = options.mask, options.reference, *options.add_summary
    check_inputs_outside(options.output, [*files, *others])
    stored = Stored.load(options.add_summary) if options.add_summary else None
    opened = None
    if len(files) == 1 and is_array(files[0]):
        opened = open_stack(files[0], options.key)
    elif files:
        opened = open_files(files, options.layout, options.key)
    plan = Plan.of(options, opened, stored)

    if options.spatial is None:
        options.spatial = auto and plan.frame.is_image
    if options.spatial:
        Sites.of(plan.frame.shape, None).check_grid("--spatial")
    if plan.n_subjects < 2 and options.estimator != "plain":
        raise ValueError(
            "Shrinkage needs at least 2 subjects to estimate the noise. Give more files, "
            "or pass --estimator plain."
        )
    if plan.n_subjects < 3 and options.covariance:
        raise ValueError("--covariance needs at least 3 subjects. Give more, or drop it.")
    return plan


def _read_reference(plan: Plan) -> Scan:
    options, ours = plan.options, plan.frame
    if any(Path(options.reference).samefile(path) for path in options.files):
        raise ValueError(
            f"The reference {options.reference} is also a subject. It must come from "
            "other scans."
        )
    (subject,), frame = open_files([options.reference], options.layout, None)
    if frame.is_image != ours.is_image or (frame.shape, frame.n) != (ours.shape, ours.n):
        shapes = (describe_shape((*f.shape, f.n, f.n)) for f in (frame, ours))
        raise ValueError(
            f"The reference {frame.owner} must be the same kind of file as {ours.owner}, "
            f"on the same grid. Their matrices have shapes {' and '.join(shapes)}."
        )
    if frame.is_image:
        NiftiFile.open(options.reference).check_grid(ours.shape, ours.affine, ours.owner)
    return subject.scan(plan.mask, replace(plan.encoder, policy="omit"), None)


def _fit(estimator: MeanEstimator, study: Study) -> None:
    """Summarise the subjects. The estimates are computed when they are first read."""
    feed = study.feed
    if study.plan.options.metric == TANGENT:
        estimator.fit(feed.whole())
        estimator._adopt(estimator.summary_, estimator.chart_)  # more options follow
    else:
        slabs, feed = Slabs.split(feed)
        if slabs:
            estimator.partial_fit(slabs)
        for _, batch in feed.batches():
            estimator.partial_fit(batch)
            del batch  # before the next one is read
    study.add_stored(estimator)


def _use_neighbours(estimator: MeanEstimator, study: Study) -> None:
    """Put a summary on its grid. A list of sites is quicker to summarise than a box."""
    frame, sites = study.plan.frame, study.feed.packing.packed
    size = frame.voxel_size if frame.is_image else None
    estimator.set_params(spatial=True, voxel_size=size)
    estimator._adopt(replace(estimator.summary_, _sites=sites), estimator.chart_)


def _publish(estimator: Any, results: Results) -> str:
    study, plan = results.study, results.study.plan
    frame, unpack = plan.frame, study.feed.packing.unpack
    say("Estimating the means.")
    estimate = to_numpy(estimator.estimate_)
    layout = study.content.layout if study.content else None
    maps = {"mean": unpack(estimate), "valid_count": unpack(estimator.n_samples_)}
    results.add_file(
        partial(frame.write_mean, results.folder, maps["mean"], layout),
        "The estimated means, stored as the inputs are.",
    )
    if frame.is_image:
        maps["fa"] = unpack(fractional_anisotropy(estimate).astype(np.float32))
        results.add_map("fa", maps["fa"], "Their fractional anisotropy.")
        results.add_map(
            "md", unpack(mean_diffusivity(estimate)), "Their mean diffusivity."
        )
    if plan.options.estimator == "plain":
        maps["shrinkage"] = 0 * maps["mean"][..., 0, 0]
    else:
        maps["shrinkage"] = unpack(estimator.shrinkage_)
    results.add_map("shrinkage", maps["shrinkage"], "The weight on the target, 0 to 1.")
    results.add_map("valid_count", maps["valid_count"], "The number of valid subjects.")
    results.add_map("mask", study.mask, f"The {frame.site}s analysed.")

    fitted = {"estimator": type(estimator).__name__} | _fitted(estimator)
    if plan.options.covariance:
        arguments = plan.estimator_options | {"chart": estimator.chart_}
        full = SureFullFrechetMean(plan.space, **arguments).fit_summary(
            estimator.summary_
        )
        meaning = "SURE.Full's covariances of the chart's coordinates."
        results.add_map("covariance", unpack(full.covariance_), meaning)
        fitted |= {"nu": to_float(full.nu_), "covariance_risk": full.covariance_risk_}
    results.add_summary(estimator.summary_)
    results.finish(
        "Tensor atlas" if frame.is_image else "Mean matrices",
        partial(report.sections, study, maps, fitted),
        report.methods(study, fitted),
        fitted,
    )
    return report.outcome(study, fitted)


def _fitted(estimator: MeanEstimator) -> dict[str, Any]:
    """Return the fitted values that this estimator has."""
    found = {}
    for name in _FITTED:
        if hasattr(estimator, name):  # an UnavailableError counts as not having it
            value = getattr(estimator, name)
            found[name[:-1]] = (
                to_numpy(value).tolist() if hasattr(value, "shape") else value
            )
    if found.get("sample_risk"):
        found["relative_risk"] = found["risk"] / found["sample_risk"]
    return found
