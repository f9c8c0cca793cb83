"""The largest eigenvalues of each form, and their shares of the sum of squared eigenvalues.

A first product with random probes estimates that sum, tr(A'A). The probes' images then start a
subspace iteration, in which each form has its own part of one block of columns. An eigenvalue
with a large share holds that same share of the images, so it shows at once, and a design without
one stops after one or two products. For an asymmetric form, read singular values for eigenvalues.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from akmvar.engine.columns import (
    Columns,
    DenseColumns,
    MadeColumns,
    RoughColumns,
    UnitColumns,
    uniform,
)
from akmvar.engine.operators import Operators, Products
from akmvar.engine.streams import Stream
from akmvar.runtime import map_tasks, stage

LARGE_SHARE = 0.1  # the threshold of Kline, Saggio and Sølvsten (2020)
_FLAT = 2e-4  # tr((A'A)²) over tr(A'A)², which one large share would raise fifty times as high
_MOST_KEPT_AT_ONCE = 2**22  # rows, up to which a block is cheaper than reading the images twice
_LEADING = 2  # eigenvalues that are reported
_SAVED_AS = "Sum of squared eigenvalues _total_task"


@dataclass(frozen=True)
class _Effort:
    dtype: type
    rough: bool
    width: int  # columns, over all forms
    steps: int  # at most
    absolute: float  # iteration stops when a share gains less than this,
    relative: float  # plus this part of itself
    rank: float  # a squared length below this part of the largest is rounding


_ESTIMATED = _Effort(np.float32, True, 16, 12, 2e-3, 1e-2, 1e-8)
_EXACT = _Effort(np.float64, False, 48, 200, 0, 1e-10, 1e-12)


@dataclass(frozen=True)
class Spectrum:
    """Of one form."""

    leading: np.ndarray  # the largest squared eigenvalues, in descending order
    total: float  # the sum of them all
    # Where the form is symmetric and its first share is large: that eigenvalue, with its sign,
    # and its unit eigenvector.
    value: float = 0.0
    vector: np.ndarray | None = None

    @property
    def shares(self) -> np.ndarray:
        return self.leading / self.total if self.total > 0 else np.full(_LEADING, np.nan)


def spectra(operators: Operators, forms: Sequence[int], seed: int | None) -> list[Spectrum]:
    """With no seed, they are exact."""
    effort = _EXACT if seed is None else _ESTIMATED
    iteration = _Iteration(operators, forms, effort, seed or 0)
    with stage("Eigenvalues"):
        totals, fourths = iteration.start()
        if seed is None:
            totals = _exact_totals(operators, forms)
        elif np.all(fourths < _FLAT * totals**2):  # their ratio is what a step would find
            pairs = zip(fourths, totals, strict=True)
            return [Spectrum(np.full(_LEADING, fourth / total), total) for fourth, total in pairs]
        iteration.keep_images()
        previous = np.zeros(len(forms))
        for _ in range(effort.steps):
            top = iteration.step()[:, 0]
            if np.all(top - previous <= effort.absolute * totals + effort.relative * top):
                break
            previous = top
        if seed is not None:
            totals = iteration.refined(totals)
    return [iteration.spectrum(index, total) for index, total in enumerate(totals)]


class _Iteration:
    """One block of columns V, which each product overwrites with its images A V."""

    def __init__(
        self, operators: Operators, forms: Sequence[int], effort: _Effort, seed: int
    ) -> None:
        self.operators, self.forms, self.effort, self.seed = operators, forms, effort, seed
        each = max(effort.width // len(forms), _LEADING)
        self.parts = [slice(i * each, (i + 1) * each) for i in range(len(forms))]
        self.width = max(effort.width, self.parts[-1].stop)
        self.block: np.ndarray = np.empty((0, self.width), effort.dtype)
        self._read: Callable[[slice], Products]
        self.transposed = False
        # For each form: V'AV, and the eigenvalues (descending) and eigenvectors of (AV)'(AV).
        self.projected: np.ndarray
        self.squares: np.ndarray
        self.axes: np.ndarray

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Multiply the probes. Returns unbiased estimates of each tr(A'A) and tr((A'A)²)."""
        self._multiply(MadeColumns(self._probes, self.width, self.effort.dtype))
        if self.operators.layout.rows <= _MOST_KEPT_AT_ONCE:
            self._make_block()
        grams, apart = self._read_images(probing=True), ~np.eye(self.width, dtype=bool)
        return grams.diagonal(0, 1, 2).mean(axis=1), np.mean(grams[:, apart] ** 2, axis=1)

    def keep_images(self) -> None:
        """Of the probes. Most large designs have stopped by now, and never hold a block."""
        if not len(self.block):
            self._make_block()
            self._read_images()

    def step(self) -> np.ndarray:
        """Orthonormalise and multiply. Returns lower bounds on the top squared eigenvalues."""
        change = self._orthonormaliser()
        self.operators.layout.each_chunk(
            lambda rows: np.copyto(self.block[rows], self.block[rows] @ change)
        )
        self.transposed = not self.transposed
        self._multiply(DenseColumns(self.block))
        self._read_images()
        return self.squares

    def refined(self, totals: np.ndarray) -> np.ndarray:
        """The totals, with the probes' noisy measure of each large eigenvalue made exact."""
        large = self.squares[:, :_LEADING] >= LARGE_SHARE / 2 * totals[:, None]
        if large.any():
            # The probes met the right singular vectors, and A V holds the left ones.
            if not (self.transposed or self.operators.symmetric):
                self.step()
            met = self.operators.layout.each_chunk(
                lambda rows: self._probes(rows).T @ self.block[rows]
            )
            weights = np.mean((np.sum(met, axis=0) @ self._orthonormaliser()) ** 2, axis=0)
            weights = np.array([weights[part][:_LEADING] for part in self.parts])
            totals = totals + np.sum(large * self.squares[:, :_LEADING] * (1 - weights), axis=1)
        return np.maximum(totals, self.squares.sum(axis=1))

    def spectrum(self, index: int, total: float) -> Spectrum:
        found = Spectrum(self.squares[index, :_LEADING], float(total))
        if not (self.operators.symmetric and found.shares[0] >= LARGE_SHARE):
            return found
        # Lengths alone would not tell an eigenvalue from its negative.
        values, axes = np.linalg.eigh(self.projected[index])
        top = np.argmax(np.abs(values))
        image = self.block[:, self.parts[index]] @ axes[:, top].astype(self.block.dtype)
        length = np.linalg.norm(image.astype(float))
        return Spectrum(
            found.leading, found.total, np.copysign(length, values[top]), image / length
        )

    def _probes(self, rows: slice) -> np.ndarray:
        """Signs could miss an eigenvector that rests on two rows."""
        return uniform(
            (self.seed, Stream.SPECTRUM, rows.start), (rows.stop - rows.start, self.width)
        )

    def _orthonormaliser(self) -> np.ndarray:
        """T such that each form's part of A V T is orthonormal, or zero beyond the form's rank."""
        change = np.zeros((self.width,) * 2, self.block.dtype)
        for part, squares, axes in zip(self.parts, self.squares, self.axes, strict=True):
            kept = squares > self.effort.rank * squares[0]
            change[part, part] = axes / np.sqrt(np.where(kept, squares, np.inf))
        return change

    def _multiply(self, columns: Columns) -> None:
        vars(self).pop("_read", None)  # its solves would be held while the next are made
        self._read = self.operators.multiply(
            RoughColumns(columns) if self.effort.rough else columns
        )

    def _make_block(self) -> None:
        self.block = np.zeros((self.operators.layout.rows, self.width), self.effort.dtype)

    def _read_images(self, probing: bool = False) -> np.ndarray:
        """Into the block, if there is one. While probing, returns each form's inner products of
        all the columns' images."""

        def overwrite(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            products, block = self._read(rows), self.block[rows]
            images = products.a_transposed if self.transposed else products.a
            before = block[:0] if probing else block.copy()
            for form, part in zip(self.forms, self.parts, strict=True):
                block[:, part] = images[form, : len(block), part]
            grams = [_gram(images[form]) for form in self.forms] if probing else [_gram(block)]
            return before.T @ block[: len(before)], np.array(grams)

        terms = zip(*self.operators.layout.each_chunk(overwrite), strict=True)
        projected, grams = (np.sum(each, axis=0) for each in terms)
        self.projected = np.array([projected[part, part] for part in self.parts])
        own = [gram[part, part] for gram, part in zip(cycle(grams), self.parts)]
        squares, axes = np.linalg.eigh(np.array(own))
        self.squares, self.axes = np.maximum(squares[:, ::-1], 0), axes[..., ::-1]
        return grams


def _gram(values: np.ndarray) -> np.ndarray:
    wide = values.astype(float, copy=False)
    return wide.T @ wide


def _exact_totals(operators: Operators, forms: Sequence[int]) -> np.ndarray:
    rows = np.arange(operators.layout.rows)
    tasks = np.split(rows, rows[64::64])
    parts = map_tasks("Sum of squared eigenvalues", _total_task, [operators], tasks, _SAVED_AS)
    return np.sum([part["totals"] for part in parts], axis=0)[list(forms)]


def _total_task(operators: Operators, own: np.ndarray) -> dict[str, np.ndarray]:
    read = operators.multiply(UnitColumns(own, np.float64))
    sums = [[np.vdot(a, a) for a in read(rows).a] for rows in operators.layout.chunks]
    return {"totals": np.sum(sums, axis=0)}
