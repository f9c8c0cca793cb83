"""Which columns of a regression are collinear: one test and one tolerance, for every model.

Columns are passed as a *root*, which is any matrix R with their cross-products R'R.
"""

import numpy as np
from scipy.linalg import lapack

TOLERANCE = 1e-11  # a column is collinear if no more of its sum of squares than this is its own
_DOUBLE = 1e-15  # the relative error of values stored in double precision, after a few operations
_ARITHMETIC = 1e-12  # what factorising and solving add to that, as a share of a column's spread
_EXACT_FIT = 1e-9


def independent_columns(
    net: np.ndarray, whole: np.ndarray, rounding: np.ndarray, errors: np.ndarray | None = None
) -> np.ndarray:
    """Mark the terms that add to the effects and to the terms before them.

    `whole` is a root of the centred terms, and `net` of what the effects leave of them. A term is
    collinear if the effects leave at most TOLERANCE of the sum of squares that earlier terms leave,
    or if `rounding` could account for what is left. So location and scale do not matter, and nor
    does the way in which a polynomial is written. `errors` is a root of what storage in less than
    double precision may have added to the terms.
    """
    errors = net[:0] if errors is None else triangle_of(errors)
    mixing = orthogonalise(whole, rounding, errors=errors)[1]
    floors = TOLERANCE**0.5 * lengths(whole @ mixing) + rounding @ np.abs(mixing)
    kept = orthogonalise(net @ mixing, floors)[0]
    # A term may have passed on the strength of a dropped one that was mixed into it.
    kept[kept] = orthogonalise(net[:, kept], rounding[kept], errors=errors[:, kept])[0]
    return kept


def rounding_of(spread: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The length of each column's rounding error, from its length with and without centring."""
    return _ARITHMETIC * spread + _DOUBLE * size


def fitted_exactly(residuals: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether an outcome is constant, or its residuals are only the solver's error."""
    return bool(not np.ptp(outcome) or np.std(residuals) <= _EXACT_FIT * np.std(outcome))


def orthogonalise(
    root: np.ndarray,
    floors: np.ndarray,
    allowed: np.ndarray | None = None,
    errors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt in order: the columns kept, and a unit upper triangular matrix of weights.

    `root @ weights` is each column net of the kept ones before it. An `allowed` column is kept if
    errors of length `floors`, in the columns that make it up, could not account for it, and nor
    could the same combination of the columns of `errors`.
    """
    count = root.shape[1]
    allowed = np.ones(count, bool) if allowed is None else allowed
    root, errors = triangle_of(root), root[:0] if errors is None else errors
    if allowed.all() and clear_of(root, floors + lengths(errors)):
        return allowed.copy(), upper_inverse(root) * root.diagonal()
    kept, weights = np.zeros(count, bool), np.eye(count)
    basis, scaled = np.zeros((count, len(root))), np.zeros((count, count))
    for j, weight in enumerate(weights):  # basis[j] = root @ scaled[j], or zero
        new = root[:, j]
        for _ in range(2):
            shared = basis[:j] @ new
            new = new - shared @ basis[:j]
            weight -= shared @ scaled[:j]
        length = np.linalg.norm(new)
        if allowed[j] and length > np.abs(weight) @ floors + np.linalg.norm(errors @ weight):
            kept[j], basis[j], scaled[j] = True, new / length, weight / length
    return kept, weights.T


def clear_of(triangle: np.ndarray, floors: np.ndarray) -> bool:
    """Whether `orthogonalise` would keep every column of a triangular root."""
    if len(triangle) < len(floors) or np.any(np.abs(triangle.diagonal()) <= floors):
        return False
    return bool(np.all(floors @ np.abs(upper_inverse(triangle)) < 1))


def pivoted_cholesky(gram: np.ndarray, floor: float = TOLERANCE) -> tuple[np.ndarray, np.ndarray]:
    """A largest independent set of columns that have no order, such as dummies.

    Returns their root, in the upper triangle, and their positions. Pivots up to `floor` are zero.
    """
    if not gram.size or gram.diagonal().max() <= floor:  # LAPACK takes the first pivot untested
        return np.empty((0, 0)), np.empty(0, int)
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=floor, lower=1)
    return factor[:rank, :rank].T, pivots[:rank] - 1


def triangle_of(columns: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """The triangular root of `columns - centre`, by QR on stretches of rows that fit the cache."""
    triangle, step = columns[:0], max(8192, 8 * columns.shape[1])
    for start in range(0, len(columns) if columns.size else 0, step):
        stacked = np.vstack([triangle, columns[start : start + step] - centre])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
    return triangle


def root_of(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A root of cross-products that rounding, in proportion to `squares`, may leave indefinite."""
    scales = np.sqrt(np.where(squares > 0, squares, 1))
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    return np.sqrt(values.clip(0))[:, None] * vectors.T * (scales * (squares > 0))


def upper_inverse(triangle: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(triangle)[0] if triangle.size else triangle


def column_means(columns: np.ndarray) -> np.ndarray:
    """NumPy's own mean is slow down a few long columns."""
    if columns.ndim == 2 and 1 < columns.shape[1] <= 4:
        return np.array([column.mean() for column in columns.T])
    return columns.mean(axis=0)


def lengths(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))
