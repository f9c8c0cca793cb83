"""The form A = P - P₀: what some regressors explain beyond the controls."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from akmvar.engine.columns import Columns
from akmvar.engine.operators import Products
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.operators import RotatedOperators, named, probes
from akmvar.models.sparse.rotation import Rotation
from akmvar.models.sparse.span import identity_minus, regress_on_each
from akmvar.runtime import warn
from akmvar.sample.regressors import Clusters, Regressors


class ProjectionOperators(RotatedOperators):
    """`full` spans the `controls` and more. `what` names that more, in messages.

    A direction of A that only one cluster identifies has no leave-out estimate. It joins the
    controls, which for a cluster of one row is the same as dropping the row. The clusters'
    `rotation` may be at hand already.
    """

    forms = 1
    symmetric = True
    leading = True  # the largest set, usually a control: its effects then need no setting aside

    def __init__(
        self,
        full: LeastSquares,
        controls: LeastSquares,
        clusters: Clusters | None,
        what: str = "instruments",
        rotation: Rotation | None = None,
    ) -> None:
        if full.rank <= controls.rank:
            raise InputError(f"The {what} add nothing to the controls: the controls span them.")
        super().__init__(full, rotation or clusters)
        self.controls = controls
        self.rank = full.rank - controls.rank
        if self.rotation.nested_rank:
            self._set_aside_nested(full, clusters, what)
        self.direct = full.direct and self.controls.direct
        self.span = self.span.for_projection()
        self._controls = self.rotation.of(self.controls.span).for_projection()
        if clusters is not None:  # the rotated rows have their own effects
            full.compact()
            self.controls.compact()

    @property
    def block_batch(self) -> int:  # type: ignore[override]
        """Blocks that are at hand go to the engine whole, so that they are not copied."""
        return self.layout.rows if self.direct else super().block_batch

    def _set_aside_nested(self, full: LeastSquares, clusters: Clusters | None, what: str) -> None:
        noise = self.controls.residualise(probes(self.observations))
        directions, codes = self.rotation.nested_in(noise)
        if not len(codes):
            return
        self.controls = LeastSquares(self.controls.regressors + Regressors.of_columns(directions))
        before, self.rank = self.rank, full.rank - self.controls.rank
        details = named(clusters, codes, self.observations)
        if self.rank <= 0:
            raise InputError(
                f"Each of the {what} is identified by one cluster alone, so nothing is left when "
                f"that cluster is left out. Choose finer clusters. Details: {details}."
            )
        warn(
            "model.lost_with_cluster",
            f"{before - self.rank:,} of the {before:,} {what} are identified by one cluster alone, "
            "and are lost when it is left out. They were treated as controls.",
            details=details,
        )

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        spans = self.span, self._controls
        solved = regress_on_each(spans, columns, self.layout.chunks)
        full, controls = (
            s.reader(own, columns.dtype) for s, own in zip(spans, solved, strict=True)
        )

        def read(rows: slice) -> Products:
            fitted = full(rows)
            a = np.subtract(fitted, controls(rows), order="C")[None]
            return Products(np.subtract(columns[rows], fitted, order="C"), a, a)

        return read

    @cached_property
    def form_blocks(self) -> np.ndarray:
        offsets = self.layout.offsets
        blocks = identity_minus(self._controls.blocks(offsets), offsets, reuse=True)
        return np.subtract(blocks, self.rotation.residual_blocks, out=blocks)[None]

    @cached_property
    def factor_weights(self) -> np.ndarray:
        return np.array([[[0.0, 0.0], [0.0, 1.0]]])  # A is a projection, so A = E[(Ar)(Ar)']
