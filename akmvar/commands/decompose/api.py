"""`akmvar.decompose`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from akmvar.arguments import checked
from akmvar.cautions import Caution
from akmvar.commands.decompose import two_way
from akmvar.commands.decompose.components import DEFAULT_KINDS
from akmvar.commands.decompose.export import check_export
from akmvar.commands.decompose.job import Job, spelling
from akmvar.commands.decompose.record import DecomposeSettings
from akmvar.engine.plan import Plan, kinds_named
from akmvar.errors import InputError, MemoryShortage
from akmvar.result import Result, conclude
from akmvar.runtime import current_run, session
from akmvar.runtime.hosting import can_host, hosted
from akmvar.sample.opening import open_rows


@checked
def decompose(
    data: Any,
    *,
    worker: str = "worker",
    firm: str = "firm",
    outcome: str = "y",
    log: bool = False,
    where: str | None = None,
    controls: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    factors: str | Sequence[str] | None = None,
    controls_fit: Literal["auto", "once", "joint"] = "auto",
    weights: str | None = None,
    by: str | Sequence[str] | None = None,
    project: str | Sequence[str] | None = None,
    second_outcome: str | None = None,
    between: bool = False,
    split: str | None = None,
    zero_premium: str | None = None,
    time: str | None = None,
    cluster: str = "match",
    se: str | Sequence[str] | None = "auto",
    exact: bool | None = None,
    draws: int | None = None,
    convention: Literal["paper", "matlab"] = "paper",
    solver: Literal["auto", "cg", "amg", "ichol", "cholmod"] = "auto",
    force: bool = False,
    effects: str | os.PathLike[str] | None = None,
    effects_format: Literal["parquet", "csv", "dta"] = "parquet",
    table: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: str | float | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> Result:
    """Split an outcome's variance into workers, firms and sorting, free of limited-mobility bias.

    The model is y = worker effect + firm effect + controls + error, on the leave-out connected
    set. Each component is corrected by leaving out one cluster at a time (L1CO).

    Args:
        data: A path, folder or glob, any data frame, or what `akmvar.read` returns.
        worker, firm: Columns of ids, or columns crossed, as in "firm:year". With `worker="none"`
            there are no worker effects.
        outcome: A column.
        log: Take the logarithm of the outcome, and of any second outcome.
        where: A condition that rows must meet, such as "(year >= 2010) & (age < 60)". It applies
            before anything else.
        controls: Terms such as "I((age - 40)**2)", fitted beside the effects.
        absorb: Further sets of effects, such as "year,region:year", treated likewise.
        factors: Further sets of effects, such as "title", whose moments are wanted too.
        controls_fit: "once" subtracts the controls and absorbed effects before the correction, and
            "joint" leaves clusters out of their fit too. "auto" is "once" where that is harmless.
        weights: A column that weights both the fit and the moments.
        by: Columns, such as "female,region:year", within whose values components are also given.
        project: Terms on which the firm effects are regressed.
        second_outcome: A column whose effects' covariances with the outcome's are also given.
        between: Also split the variance between and within firms.
        split: A column, or an expression such as "year >= 2010". Each of its values also gets
            effects of its own, which are then compared.
        zero_premium: With a split in two, a condition that marks the rows at firms that pay no
            premium. The gap in premiums is then divided into sorting and bargaining.
        time: A column of periods, for the movers' event study and the other checks of the model.
        cluster: "match", "worker", "observation" or a column. Errors may be dependent within it.
        se: Kinds of standard error, "none", or "auto" for the debiased one, L2CO and the smoothed
            one.
        exact: Solve for every leverage and pair, or sketch them. By default, size decides.
        draws: A fixed number of draws, rounded up to whole batches. By default, drawing goes on
            until each Monte Carlo error is under a quarter of its standard error.
        convention: "matlab" centres and divides as LeaveOutTwoWay does.
        solver: The preconditioner for the Laplacian on firms. It does not change the answer.
        force: Run L3CO or the exact computation even where it would take very long.
        effects, effects_format: A folder for the effects and the kept rows, and their format.
        table: A CSV, Stata or parquet file for the estimates, as `Result.tidy` gives them.
        seed: Sets every random draw. The answer does not depend on `threads` or `scheduler`.
        threads: By default, every core that the process may use.
        scheduler: The address of a Dask scheduler, or a `Client`.
        checkpoint: A folder from which an interrupted run resumes. It holds confidential data.
        memory: A cap on the process's resident memory, such as "2GB". Linux only.
        scratch: A folder on disk for the arrays beyond that cap. By default, the temporary one.

    Returns:
        A result that prints as a table, and whose `to_dict()` is the command's JSON.
    """
    kinds = kinds_named("none" if se is None else se)
    plan = Plan(DEFAULT_KINDS if kinds is None else kinds, exact, draws, seed=seed)
    settings = DecomposeSettings(
        *(worker, firm, outcome, log, controls, absorb, weights, by, project, second_outcome),
        *(spelling(cluster), convention, solver, factors, controls_fit, bool(between)),
        *(None if text is None else str(text) for text in (split, zero_premium, time)),
    )
    with session(threads, scheduler, force=force) as cautions:
        source = open_rows(data, where, table)
        job = Job(source, settings, plan, effects, effects_format, default_se=kinds is None)
        if effects is not None:
            check_export(effects, effects_format, source, job.factors.names)
        resources = {"checkpoint": checkpoint, "memory": memory, "scratch": scratch}
        if can_host(source.portable_paths, [effects, checkpoint]):
            job = replace(job, folder=effects and os.path.abspath(effects))
            resources["checkpoint"] = checkpoint and os.path.abspath(checkpoint)
            record, found = hosted(partial(_with_cautions, job, resources), threads, force)
        else:
            record, found = _with_cautions(job, resources)
    return conclude("decompose", record, [*found[0], *cautions, *found[1]], table)


def _with_cautions(
    job: Job, resources: dict[str, Any]
) -> tuple[dict[str, object], tuple[list[Caution], list[Caution]]]:
    """The record, and the warnings about the source and about the rest."""
    with session(**resources) as cautions:
        record = _run(job)
    return record, (job.source.cautions, cautions)


def _run(job: Job) -> dict[str, object]:
    """On the network of workers and firms, which is much the faster, where that is the model."""
    _ = job.periods  # a bad column is refused before any long work
    if not job.is_two_way:
        from akmvar.commands.decompose import multiway  # SciPy is slow to import

        return multiway.run(job, multiway.Choice(job))
    splitting = None
    if job.settings.between and job.cluster not in ("match", "observation"):
        raise InputError(
            "between needs match or observation clusters: no residual sees the noise in firms' "
            "mean worker effect under wider ones."
        )
    if job.settings.split is not None:
        from akmvar.commands.decompose.splitting import Splitting

        splitting = Splitting(job)
    with session() as cautions:
        sample = two_way.read(job)
    if two_way.may_need_joint_fit(job, sample):
        from akmvar.commands.decompose import multiway

        try:
            if (choice := multiway.Choice(job)).joint:
                return multiway.run(job, choice)
        except MemoryShortage:
            job.warn_of_fit_once()
    current_run().cautions.extend(cautions)
    return two_way.run(job, sample, splitting.run if splitting else None)
