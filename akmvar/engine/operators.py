"""What the engine needs from a regression: products with M and with each A.

With S = W'W, M = I - W S⁻¹ W' and A = W S⁻¹ A₀ S⁻¹ W'. Rows are sorted by cluster, and every
diagonal block M_gg is invertible. An implementation gets there by partialling out the effects
nested in a cluster, and by rotating the cluster onto an orthonormal basis of its columns of W.
No estimator changes under that rotation, and a cluster keeps only as many rows as its rank.

Results are read a chunk of rows at a time, so that none has to exist in full.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akmvar.engine.columns import Columns, DenseColumns, RoughColumns, UnitColumns
from akmvar.engine.layout import Layout


class Products(NamedTuple):
    """Rows of M V, A V and A'V, as C-contiguous arrays of V's dtype.

    Trailing forms may be left out, if the design has its own `diagonal_blocks` and `sketch`,
    and no standard error is asked of them.
    """

    m: np.ndarray  # (rows, width)
    a: np.ndarray  # (forms, rows, width)
    a_transposed: np.ndarray  # the same array as `a` where the forms are symmetric


class Draws(NamedTuple):
    """Rows of one batch of random draws, as C-contiguous arrays.

    For Gaussian noise r, `residual` is Mr and `factors[0]` is P̃r, where P̃ is the part of the
    projection that is not known in closed form. Over the draws,
    A_gg = known_forms[f] + Σ_st factor_weights[f, s, t] E[factors[s]_g factors[t]_g'].
    Factors may depend on P̃r and on further noise, but never on Mr.
    """

    residual: np.ndarray  # (rows, width)
    factors: np.ndarray  # (factors, rows, width)


class Operators(ABC):
    """One design with one or more forms. Only `multiply` has to be written.

    The other methods work for any design, and are there to be replaced by faster ones.
    Methods are called from several threads at once, and instances can be pickled.
    """

    layout: Layout
    forms: int
    symmetric: bool  # whether every A equals its transpose
    observations: int  # rows before any rotation: the n of the ridge
    direct: bool = False  # whether exact diagonal blocks are cheap
    # Whether standard errors can do with rough solves for noise. They cannot where a form is of
    # low rank, or the difference of two projections, as the solver's error may then outweigh it.
    forgiving: bool = False

    @abstractmethod
    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        """Do the solves for V, and return a reader of any of `layout.chunks`.

        The dtype of V sets the accuracy: float64 is exact, float32 is good for a sketch.
        """

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        """`multiply`, for M V alone."""
        read = self.multiply(columns)
        return lambda rows: read(rows).m

    def for_errors(self, noise: Columns) -> Columns:
        """Columns that hold no signal, marked with the accuracy that standard errors need."""
        return RoughColumns(noise) if self.forgiving and noise.dtype == np.float32 else noise

    def apply(self, values: np.ndarray) -> Products:
        """The products with a few dense columns, in full."""
        read = self.multiply(DenseColumns(values))
        m = np.empty(values.shape, values.dtype)
        a = np.empty((self.forms, *values.shape), values.dtype)
        whole = Products(m, a, a if self.symmetric else np.empty_like(a))
        for rows in self.layout.chunks:
            for full, part in zip(whole, read(rows), strict=True):
                full[..., rows, :] = part
        return whole

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """M_gg and A_gg of some sorted clusters, packed: shapes (cells,) and (forms, cells)."""
        read = self.multiply(UnitColumns(self.layout.rows_of(clusters), dtype))
        return self.layout.own_blocks(clusters, read)

    # How many rows one call of `diagonal_blocks` should cover.
    block_batch: int = 64

    def unexplained(self, rows: slice) -> np.ndarray:
        """The diagonal of M + P̃ in whole chunks. Its diagonal blocks must be diagonal."""
        return np.ones(rows.stop - rows.start)

    def known_forms(self, rows: slice, unexplained: np.ndarray) -> np.ndarray:
        """The part of each A_gg that needs no sketch, in a chunk: a diagonal, (forms, rows)."""
        return np.zeros((self.forms, len(unexplained)), np.float32)

    @cached_property
    def factor_weights(self) -> np.ndarray:
        """How the factors of `sketch` combine, shape (forms, factors, factors)."""
        weights = np.zeros((self.forms, self.forms + 1, self.forms + 1))
        weights[:, 1:, 0] = np.eye(self.forms)
        return weights

    def sketch(self, noise: Columns, rng: np.random.Generator) -> Callable[[slice], Draws]:
        """Do the solves for a batch of Gaussian noise; `rng` supplies any further noise."""
        read = self.multiply(noise)

        def draws(rows: slice) -> Draws:
            products = read(rows)  # E[(Ar)(Pr)'] = AP = A
            fitted = noise[rows] - products.m
            return Draws(products.m, np.concatenate([fitted[None], products.a]))

        return draws
