"""Preconditioned conjugate gradients on one cache line of right-hand sides, or on a single one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, aligned_empty, aligned_zeros, first_lanes, load, store


class Preconditioner(Protocol):
    """K⁻¹ in two parts, as the size of a residual is often known before its step is."""

    def start(self, residual: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return r'K⁻¹r for each column. `step` holds a copy of r, and is worked on in place."""
        ...

    def finish(self, step: np.ndarray) -> None:
        """Leave K⁻¹r in `step`."""
        ...


class Outcome(NamedTuple):
    solution: np.ndarray
    residual: float  # the worst column's, relative; NaN after a breakdown
    lengths: list[np.ndarray]  # α of each iteration, and zero once a column has stopped
    memories: list[np.ndarray]  # β

    @property
    def iterations(self) -> int:
        return len(self.lengths)

    def least_eigenvalue(self) -> float:
        """Of K⁻¹L, from above, by the Lanczos matrices that the iteration implies."""
        least = np.inf
        for lengths, memories in zip(
            np.array(self.lengths).T, np.array(self.memories).T, strict=True
        ):
            pivots = 1 / lengths[lengths > 0].astype(float)
            factor = np.eye(len(pivots)) + np.diag(np.sqrt(memories[: len(pivots) - 1]), -1)
            least = min(least, np.linalg.eigvalsh(factor * pivots @ factor.T)[0])
        return float(least)


class Jacobi:
    def __init__(self, diagonal: np.ndarray) -> None:
        self.scales = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    def start(self, residual: np.ndarray, step: np.ndarray) -> np.ndarray:
        size = np.zeros(residual.shape[1])
        _scale(self.scales, residual, step, size, first_lanes(step))
        return size

    def finish(self, step: np.ndarray) -> None:
        """`start` has done it all."""


def conjugate_gradients(
    multiply: Callable[[np.ndarray, np.ndarray], np.ndarray],
    preconditioner: Preconditioner,
    residual: np.ndarray,
    tolerance: float | np.ndarray,
    most_iterations: int,
) -> Outcome:
    """Solve L x = b, where `residual` holds b and is overwritten.

    `multiply(v, out)` writes L v into `out`, and returns v'L v for each column.
    A column stops once r'K⁻¹r ≤ tolerance² b'K⁻¹b, for the preconditioner K. The plain norm
    of r would let large nodes hide the error at small ones. Columns do not affect each other.
    """
    dtype, at = residual.dtype, first_lanes(residual)
    solution = aligned_zeros(residual.shape, dtype)
    direction, work = aligned_empty((2, *residual.shape), dtype)
    np.copyto(direction, residual)
    size = first = preconditioner.start(residual, direction)
    limits = np.finfo(dtype)
    if residual[:, ~((first > limits.tiny**0.7) & (first < limits.max**0.7))].any():
        return Outcome(solution, np.nan, [], [])  # squares would underflow or overflow
    preconditioner.finish(direction)
    lengths: list[np.ndarray] = []
    memories, active = [], size > 0
    while active.any() and len(lengths) < most_iterations:
        lengths.append(_ratio(size, multiply(direction, work), active).astype(dtype))
        _subtract(residual, lengths[-1], work, at)
        previous, size = size, preconditioner.start(residual, work)
        active &= size > tolerance**2 * first
        if active.any():
            preconditioner.finish(work)
        memories.append(_ratio(size, previous, active).astype(dtype))
        _advance(solution, lengths[-1], direction, work, memories[-1], at)
    worst = np.max(_ratio(np.abs(size), first, first != 0))
    return Outcome(solution, float(np.sqrt(abs(worst))), lengths, memories)


def _ratio(top: np.ndarray, bottom: np.ndarray, where: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # a breakdown shows as a NaN residual
        return np.where(where, top / bottom, 0.0)


@kernel
def _scale(
    scales: np.ndarray, residual: np.ndarray, step: np.ndarray, size: np.ndarray, at: int
) -> None:
    for node in range(len(residual)):
        value = load(residual, (node, at))
        store(step, (node, at), value * scales[node])
        accumulate(size, (at,), value * value * scales[node])


@kernel
def _subtract(residual: np.ndarray, length: np.ndarray, product: np.ndarray, at: int) -> None:
    """The new residual also takes the product's place."""
    lengths = load(length, (at,))
    for node in range(len(residual)):
        value = load(residual, (node, at)) - lengths * load(product, (node, at))
        store(residual, (node, at), value)
        store(product, (node, at), value)


@kernel
def _advance(
    solution: np.ndarray,
    length: np.ndarray,
    direction: np.ndarray,
    step: np.ndarray,
    memory: np.ndarray,
    at: int,
) -> None:
    lengths, memories = load(length, (at,)), load(memory, (at,))
    for node in range(len(solution)):
        heading = load(direction, (node, at))
        accumulate(solution, (node, at), lengths * heading)
        store(direction, (node, at), load(step, (node, at)) + memories * heading)
