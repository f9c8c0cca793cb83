"""Early refusal of a run that would not fit in memory, or would not finish."""

from akmvar.engine.layout import Layout
from akmvar.engine.plan import Plan, duration
from akmvar.runtime import current_run, refuse_unless_forced, require_memory

_EXACT_SECONDS_PER_PAIR, _LONGEST_SECONDS = 6e-8, 3600
_BYTES_PER_CELL, _BYTES_PER_CELL_WITH_SE = 130, 230
_THREAD_BYTES_PER_CELL, _THREAD_BYTES_PER_FIRM = 50, 640


def check_budget(
    layout: Layout, firms: int, plan: Plan, forms: int = 3, factored: bool = False
) -> None:
    """`factored` blocks take little room, beside the rows."""
    seconds = _EXACT_SECONDS_PER_PAIR * layout.rows**2
    if plan.is_exact(layout) and seconds > _LONGEST_SECONDS:
        refuse_unless_forced(
            f"The exact computation on {layout.clusters:,} clusters would take about "
            f"{duration(seconds)} of one core.",
            "The default sketch is unbiased and reports its own error.",
        )
    cells = layout.rows // 2 if factored else int(layout.cells[-1])
    cells, threads = cells * (forms + 1) // 4, current_run().threads
    needed = cells * (_BYTES_PER_CELL_WITH_SE if plan.se else _BYTES_PER_CELL)
    # Without standard errors, most runs have only two batches of draws to work on.
    busy = threads if plan.se else min(threads, 2)
    needed += busy * _THREAD_BYTES_PER_FIRM * firms
    needed += min(threads, 3) * _THREAD_BYTES_PER_CELL * cells
    require_memory(
        needed,
        f"The correction for {layout.clusters:,} clusters",
        "Spill to disk with --memory, or use fewer threads, or --se none.",
    )
