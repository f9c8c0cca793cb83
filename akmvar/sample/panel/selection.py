"""Which matches are in the leave-out connected set, and why each other one is not."""

import numpy as np

from akmvar.sample.panel.matches import run_offsets
from akmvar.sample.panel.pruning import prune, trim
from akmvar.sample.reasons import CUT_OFF, NOT_LEFT_OUT, ONE_ROW, ONLY_LINK, UNCONNECTED, Tally


def leave_out_set(
    worker: np.ndarray, firm: np.ndarray, count: np.ndarray, mover_matches: int, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """The matches to keep, and the connected firms. Ties in firms go to the set with most rows.

    Matches come by worker, with the movers' first.
    """
    firms = int(firm.max()) + 1
    if firms == 1:
        tally.fail("There is only one firm, so firm effects cannot be compared.")
    if not mover_matches:
        tally.fail(
            f"There are no movers: each of the {len(worker):,} workers is seen at just one of "
            f"the {firms:,} firms, so worker and firm effects cannot be told apart."
        )
    offsets = run_offsets(worker[:mover_matches])
    sets = prune(offsets, firm[:mover_matches], firms)
    only_link = np.zeros(len(firm), bool)
    only_link[:mover_matches] = np.repeat(sets.cut, np.diff(offsets))
    one_row = count == 1
    one_row[:mover_matches] = False

    size = np.bincount(sets.pruned, minlength=firms)
    largest = np.flatnonzero(size == size.max())
    if len(largest) > 1:
        rows = np.bincount(sets.pruned[firm], count * ~(only_link | one_row), firms)
        largest = largest[np.argsort(-rows[largest], kind="stable")]
    keep, connected = np.ones(len(firm), bool), sets.connected == sets.connected[largest[0]]
    for reason, drop in (
        (UNCONNECTED, ~connected[firm]),
        (ONLY_LINK, only_link),
        (CUT_OFF, (sets.pruned != largest[0])[firm]),
        (ONE_ROW, one_row),
    ):
        tally.counts[reason] += count[keep & drop].sum(dtype=np.int64)
        keep &= ~drop
    if size.max() == 1:
        tally.fail(
            "The leave-out connected set has only one firm: no two firms stay linked once any "
            f"one mover is left out (movers: {len(offsets) - 1:,}; firms: {firms:,})."
        )
    return keep, connected


def trimmed_set(
    worker: np.ndarray, firm: np.ndarray, count: np.ndarray, mover_matches: int, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """The same, but a worker who is the only link to some firms loses just the rows at those.

    Where firms are crossed with years, a third of all careers may have such a year.
    """
    keep = np.zeros(len(firm), bool)
    if mover_matches:
        offsets = run_offsets(worker[:mover_matches])
        connected, held = trim(offsets, firm[:mover_matches], int(firm.max()) + 1)
        keep = held[firm] & (held.sum() > 1)
    if 2 * count.sum(where=keep) <= count.sum():  # the busiest firm may not be in the largest set
        return leave_out_set(worker, firm, count, mover_matches, tally)
    unconnected = count.sum(where=~connected[firm], dtype=np.int64)
    tally.counts[UNCONNECTED] += unconnected
    tally.counts[NOT_LEFT_OUT] += count.sum(where=~keep, dtype=np.int64) - unconnected
    one_row = keep & (np.bincount(worker, count * keep) == 1)[worker]
    tally.counts[ONE_ROW] += int(np.count_nonzero(one_row))
    return keep & ~one_row, connected
