"""`akmvar.fit`."""

from collections.abc import Sequence
from typing import Any, Literal

from akmvar.arguments import checked
from akmvar.commands.decompose.fit.fitted import Fit
from akmvar.commands.decompose.fit.state import probed
from akmvar.commands.decompose.job import Job, spelling
from akmvar.commands.decompose.multiway import Choice
from akmvar.commands.decompose.multiway.identification import warn_of_normalisation
from akmvar.commands.decompose.record import DecomposeSettings
from akmvar.engine.plan import Plan
from akmvar.result import raise_each
from akmvar.runtime import session
from akmvar.sample.opening import open_rows


@checked
def fit(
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
    cluster: str = "match",
    draws: int = 32,
    seed: int = 0,
    threads: int | None = None,
) -> Fit:
    """Fit the effects, and keep what corrects any quadratic function of them.

    Args:
        data, worker, firm, outcome, log, where: As in `akmvar.decompose`.
        controls, absorb, factors, controls_fit, weights, cluster: Likewise.
        draws: The number of probe pairs, rounded up to whole batches. With 32, the Monte Carlo
            error of a variance is about a tenth of its standard error.
        seed: Sets every random draw.
        threads: By default, every core that the process may use.
    """
    plan = Plan((), draws=draws, seed=seed)
    settings = DecomposeSettings(
        *(worker, firm, outcome, log, controls, absorb, weights, None, None, None),
        *(spelling(cluster), "paper", "auto", factors, controls_fit),
    )
    with session(threads) as cautions:
        source = open_rows(data, where)
        model, fitted = Choice(Job(source, settings, plan)).model()
        moved = fitted.moved if fitted else model.design.moved
        warn_of_normalisation(model, moved)
        state = probed(model, plan)
    state.warnings.extend(map(str, raise_each([*source.cautions, *cautions])))
    return Fit(state, model, threads)
