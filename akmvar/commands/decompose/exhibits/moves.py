"""Movers' pay around a move, by the class of their coworkers' pay before and after it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmvar.commands.decompose.exhibits.fitted_rows import distinct_in
from akmvar.commands.decompose.record import EventCell, EventStudy, SymmetryPair


class Moves(NamedTuple):
    worker: np.ndarray  # (moves,)
    firms: np.ndarray  # (moves, 2) the origin and the destination
    classes: np.ndarray  # (moves, 2) from zero
    outcomes: np.ndarray  # (moves, 4) two periods before, and two after
    weights: np.ndarray  # (moves,)


def event_study(moves: Moves, classes: int) -> EventStudy:
    """A change is the mean after the move less the mean before. Its SE is clustered by worker."""
    if not len(moves.worker):
        return EventStudy(event_study=[], symmetry=[])
    cell, cells = moves.classes @ [classes, 1], classes**2
    count, mass = np.bincount(cell, minlength=cells), np.bincount(cell, moves.weights, cells)
    shares = moves.weights / mass[cell]
    paths = np.array([np.bincount(cell, shares * pay, cells) for pay in moves.outcomes.T]).T
    contrast = np.array([-1, -1, 1, 1]) / 2
    changes, workers = paths @ contrast, distinct_in(cell, moves.worker, cells)
    firms = np.min([distinct_in(cell, ids, cells) for ids in moves.firms.T], axis=0)
    scores = shares * (moves.outcomes @ contrast - changes[cell])
    scores *= np.sqrt(workers / np.maximum(workers - 1, 1))[cell]
    by_worker = sparse.csr_array((scores, (moves.worker, cell)), (moves.worker.max() + 1, cells))
    covariance, unit = (
        (by_worker.T @ by_worker).toarray(),
        np.eye(cells).reshape(classes, classes, -1),
    )

    def error(weights: np.ndarray) -> float:
        return (
            np.sqrt(weights @ covariance @ weights) if workers[weights != 0].min() > 1 else np.nan
        )

    events = [
        EventCell(
            origin=i // classes + 1,
            destination=i % classes + 1,
            moves=count[i],
            workers=workers[i],
            firms=firms[i],
            means=paths[i].tolist(),
            change=changes[i],
            se=error(unit.reshape(cells, cells)[i]),
        )
        for i in np.flatnonzero(count).tolist()
    ]
    pairs = []
    for low, high in combinations(range(classes), 2):
        # Those who move within their class show what pay would have done anyway.
        up, down = unit[low, high] - unit[low, low], unit[high, low] - unit[high, high]
        if count[used := up + down != 0].all():
            pair = SymmetryPair(
                lower=low + 1,
                higher=high + 1,
                up=up @ changes,
                down=down @ changes,
                se_of_sum=error(up + down),
                workers=workers[used].min(),
                firms=firms[used].min(),
            )
            pairs.append(pair)
    return EventStudy(event_study=events, symmetry=pairs)
