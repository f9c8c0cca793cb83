"""What the operators of any sparse regression share, whatever its clusters and forms."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.rotation import Rotation
from akmvar.runtime import stage
from akmvar.sample.regressors import Clusters


class RotatedOperators(Operators):
    """A regression with each cluster rotated. `clusters=None` makes each row a cluster.

    Subclasses supply the forms.
    """

    leading = False  # as in `Rotation`

    def __init__(self, fit: LeastSquares, clusters: Clusters | Rotation | None) -> None:
        if not isinstance(clusters, Rotation):
            with stage("Setting up the clusters"):
                clusters = Rotation(
                    fit.span, None if clusters is None else clusters.codes, self.leading
                )
        self.rotation = clusters
        self.observations = fit.regressors.rows
        self.cluster_codes = self.rotation.codes
        if len(self.cluster_codes) < 2:
            raise InputError(
                "No cluster can be left out: the regressors fit each cluster by itself. "
                "Choose finer clusters, or fewer regressors."
            )
        self.layout = Layout(self.rotation.offsets)
        self.span = self.rotation.span
        self.direct = fit.direct

    @property
    def block_batch(self) -> int:  # type: ignore[override]
        return 2**17 if self.direct else Operators.block_batch

    def rotate(self, values: np.ndarray) -> np.ndarray:
        """Columns in the user's rows, as the engine takes them."""
        return np.ascontiguousarray(self.rotation.forward(values), float)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Columns in the engine's rows, back in the user's."""
        return self.rotation.back(values)

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        if not self.direct:
            return super().diagonal_blocks(clusters, dtype)
        whole = len(clusters) == self.layout.clusters
        cells = slice(None) if whole else self.layout.cells_of(clusters)
        return self.rotation.residual_blocks[cells], self.form_blocks[:, cells]

    @cached_property
    @abstractmethod
    def form_blocks(self) -> np.ndarray:
        """Every A_gg, exact and packed, where the operators are direct. Shape (forms, cells)."""


def probes(rows: int, count: int = 3) -> np.ndarray:
    """Noise with which to test whether a matrix is zero. No answer depends on the draws."""
    return np.random.default_rng(0).standard_normal((rows, count))


def named(clusters: Clusters | None, codes: np.ndarray, rows: int) -> str:
    """Some clusters, for a message. Rows that are their own clusters count from zero."""
    return (clusters or Clusters.of(np.arange(rows), "row")).listed(codes)
