"""The diagonal blocks of M, A and D = Bdiag(M_gg⁻¹ A_gg), and their exact computation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np

from akmvar.engine import block_algebra
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem
from akmvar.errors import InputError
from akmvar.runtime import map_tasks

SINGULAR = 1e-10  # an eigenvalue of M_gg below this is rounding error around zero
_SAVED_AS = "Exact leverages _block_task"


@dataclass(eq=False)
class Blocks:
    """Packed blocks. Where they are sketched, `a` and `d` are each unbiased."""

    layout: Layout
    m: np.ndarray  # (cells,)
    a: np.ndarray  # (forms, cells)
    d: np.ndarray  # (forms, cells)
    sketched_inverse: np.ndarray | None = None  # (cells,) unbiased for M_gg⁻¹

    @property
    def exact(self) -> bool:
        return self.sketched_inverse is None

    @classmethod
    def from_exact(cls, layout: Layout, m: np.ndarray, a: np.ndarray) -> "Blocks":
        blocks = cls(layout, m, a, np.empty(a.shape))
        if not blocks.least_eigenvalues.min() > SINGULAR:
            raise InputError(
                "the regression loses rank when one of its clusters is left out, "
                "so no leave-cluster-out estimate exists"
            )
        if layout.scalar:
            np.divide(a, m, out=blocks.d)
        else:
            block_algebra.solutions(layout, m, a, blocks.d)
        return blocks

    @cached_property
    def least_eigenvalues(self) -> np.ndarray:
        """The least eigenvalue of each M_gg: one less the cluster's leverage."""
        if self.layout.scalar:
            return self.m
        return block_algebra.least_eigenvalues(self.layout, self.m)

    @property
    def leverage(self) -> float:
        """λ = max_g ‖P_gg‖."""
        return float(1 - self.least_eigenvalues.min())

    @cached_property
    def inverse(self) -> np.ndarray:
        """M_gg⁻¹, packed."""
        if self.sketched_inverse is not None:
            return self.sketched_inverse
        if self.layout.scalar:
            return 1 / self.m
        return block_algebra.inverses(self.layout, self.m)

    @cached_property
    def size(self) -> float:
        """About the length of the longest D, as a vector."""
        return float(max(np.einsum("i,i", d, d, dtype=float) for d in self.d)) ** 0.5

    def cluster_means(self, form: int) -> tuple[np.ndarray, np.ndarray]:
        """For each cluster, numbers that follow M_gg and A_gg however it is rotated."""
        m, a = (self.layout.cluster_means(self.layout.diagonal(x)) for x in (self.m, self.a[form]))
        return m, a

    def solve(self, values: np.ndarray, rows: slice | None = None) -> np.ndarray:
        """Bdiag(M_gg⁻¹) values, in a chunk or in all rows: from residuals to leave-out ones."""
        part, cells = (self.layout, slice(None)) if rows is None else self.layout.part(rows)
        return part.times(self.inverse[cells], values)

    def scaled(
        self, forms: Sequence[int], values: np.ndarray, rows: slice, transposed: bool = False
    ) -> np.ndarray:
        """Each form's D, or D', times its own columns of a chunk: (forms, columns, rows).

        The values may instead hold one set of columns for all the forms.
        """
        part, cells = self.layout.part(rows)
        if part.scalar:
            return self.d[forms, None, cells].astype(values.dtype) * values
        pairs = zip(forms, cycle(values))
        return np.array([part.times(self.d[form, cells], v.T, transposed).T for form, v in pairs])

    def corrections(self, problem: Problem) -> np.ndarray:
        """The bias of each target's plug-in estimate: Σ_g (MX)_g' D_g Y_g."""
        return np.array(
            [
                problem.residuals[:, x] @ self.layout.times(self.d[form], problem.outcomes[:, y])
                for form, x, y, _ in problem.targets
            ]
        )

    def select(self, clusters: np.ndarray) -> "Blocks":
        """Copies of some clusters' blocks."""
        cells = self.layout.cells_of(clusters)
        parts = (np.ascontiguousarray(x[..., cells], float) for x in (self.m, self.a, self.d))
        return Blocks(self.layout.select(clusters), *parts)

    def minus(self, other: "Blocks") -> "Blocks":
        """For the differences between two sets of forms on one design."""
        return replace(self, a=self.a - other.a, d=self.d - other.d)

    def deflated(self, tops: Mapping[int, tuple[float, np.ndarray]]) -> "Blocks":
        """With these forms each less an eigenvalue's part, given its unit vector."""
        a, d = self.a.copy(), self.d.copy()
        for form, (value, vector) in tops.items():
            a[form] -= value * self.layout.outer(vector, vector)
            d[form] -= value * self.layout.outer(self.solve(vector), vector)
        return replace(self, a=a, d=d)


def exact_blocks(operators: Operators, clusters: np.ndarray | None = None) -> Blocks:
    """The blocks of every cluster, or of some sorted ones, from a solve for each row."""
    layout = operators.layout
    chosen = np.arange(layout.clusters) if clusters is None else clusters
    tasks = layout.batches(chosen, operators.block_batch)
    parts = list(map_tasks("Exact leverages", _block_task, [operators], tasks, _SAVED_AS))
    # A design may hold all its blocks already, and they are then shared.
    m, a = (np.hstack([p[name] for p in parts]) if parts[1:] else parts[0][name] for name in "ma")
    return Blocks.from_exact(layout if clusters is None else layout.select(clusters), m, a)


def _block_task(operators: Operators, clusters: np.ndarray) -> dict[str, np.ndarray]:
    m, a = operators.diagonal_blocks(clusters, np.float64)
    return {"m": m, "a": a}
