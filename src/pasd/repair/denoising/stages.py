"""The stages of `restore(denoise=True)`: plain repair, denoising, and then any intervals."""

import numpy as np

from pasd._types import Array
from pasd.axes.description import Axes
from pasd.blocks.layout import Layout
from pasd.repair.denoising.pipeline import denoised
from pasd.repair.outcome import Outcome
from pasd.repair.pipeline import Options, Repaired, Report, repair
from pasd.robust.ranges import headroom


def repair_and_denoise(
    axes: Axes,
    options: Options,
    n_threads: int,
    values: Array,
    observed: Array,
    domain: Array,
    report: Report,
) -> Repaired:
    """Repair and then denoise. Bounds are those of a plain fill, widened to hold the result."""
    stages = 2 if options.interval is None else 3

    def stage(number: int) -> Report:
        return lambda done: report((number + done) / stages)

    plain = options._replace(interval=None)
    (restored, changed), outcome = repair(
        axes, plain, n_threads, values, observed, domain, stage(0)
    )
    if outcome.usable:
        layout, usable = Layout.of(values.shape), observed & np.isfinite(values)
        inward, variables = layout.inward, axes.taken(layout.axes).variables
        given, plain_values = (
            inward(x if domain.all() else np.where(domain, x, x.dtype.type(0)))
            for x in (values, restored)
        )
        if (unit := headroom(plain_values)) != 1:
            given, plain_values = given / unit, plain_values / unit
        inside = inward(domain)
        clean = denoised(
            given,
            plain_values,
            inward(usable),
            variables,
            n_threads,
            options.seed,
            stage(1),
            ~inside,
        )
        cleaned = clean.values if unit == 1 else clean.values * unit
        np.copyto(inward(restored), cleaned, "unsafe", where=inside)
        inward(changed)[...] = (clean.damaged | ~inward(usable)) & inside
        # Denoising judges every entry again, so the plain repair's warnings no longer apply.
        outcome = Outcome(
            outcome.n_iter + clean.n_iter, guessed=outcome.guessed, usable=outcome.usable
        )._replace(noise=clean.noise * unit, explained=clean.explained)
    if options.interval is None:
        return Repaired([restored, changed], outcome)

    filling, kept = options._replace(replace=False), observed & ~changed
    (_, _, lower, upper), trial = repair(axes, filling, n_threads, values, kept, domain, stage(2))
    for bound, outer in (lower, np.fmin), (upper, np.fmax):
        bound[...] = np.where(changed, outer(bound, restored), restored)
    outcome = outcome._replace(calibration=trial.calibration)
    return Repaired([restored, changed, lower, upper], outcome)
