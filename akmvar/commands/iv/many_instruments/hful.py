"""LIML, and the jackknifed HLIM and HFUL of Hausman, Newey, Woutersen, Chao and Swanson.

X holds the treatments and the controls, P projects on the instruments and the controls, and D is
its diagonal, or zero for LIML. With α the least value of e'(P - D)e / e'e over e in span(y, X),

    δ = (X'(P - D - α)X)⁻¹ X'(P - D - α)y.
"""

import numpy as np
from scipy import linalg

from akmvar.commands.iv.many_instruments.bases import Spans
from akmvar.commands.iv.many_instruments.plane import Undefined, orthonormal

_FULLER_CONSTANT = 1.0


def k_class(
    name: str, spans: Spans, outcome: np.ndarray, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The treatments' slopes and their covariance matrix, for "liml", "hlim" or "hful".

    `y` and the columns of `x` are the outcome and the treatments, net of the controls.
    """
    axes, offset, scale = orthonormal(outcome, y, x)
    y, x, count, controls = axes[:, 0], axes[:, 1:], len(offset), spans.controls
    diagonal = np.zeros_like(y) if name == "liml" else spans.leverages
    form = _form(spans, axes, diagonal)
    alpha = linalg.eigvalsh(form, subset_by_index=(0, 0))[0]
    if name == "hful":
        shift = (1 - alpha) * _FULLER_CONSTANT / len(y)
        alpha = (alpha - shift) / (1 - shift)
    identity = np.eye(len(form) - 1)
    try:
        solved = np.linalg.solve(
            form[1:, 1:] - alpha * identity, np.column_stack([form[1:, 0], identity[:, :count]])
        )
    except np.linalg.LinAlgError:
        raise Undefined("the instruments do not move the treatment") from None

    combined = x @ solved[:count] + controls.combine(solved[count:])
    residual, regressors = y - combined[:, 0], combined[:, 1:]
    regressors -= np.outer(residual, residual @ regressors) / (residual @ residual)
    # LIML's score has the form P - α net of the controls, which is UU' + αVV' off the diagonal.
    pairs = spans.joined(np.sqrt(max(alpha, 0.0)) if name == "liml" else 1.0)
    fitted = controls.project(regressors) + spans.instruments.project(regressors)
    fitted -= (alpha if name == "liml" else diagonal[:, None]) * regressors
    linear, scores = fitted.T * residual, regressors.T * residual
    every, own = np.array([pairs.gram(score).ravel() for score in scores]), pairs.leverages * scores
    variance = linear @ linear.T + every @ every.T - own @ own.T
    return offset + scale @ solved[:count, 0], scale @ variance @ scale.T


def _form(spans: Spans, axes: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """P - D in the orthonormal basis of the outcome, the treatments and the controls."""
    coordinates = spans.instruments.coordinates(axes)
    weighted = diagonal[:, None] * axes
    cross = -spans.controls.coordinates(weighted)
    return np.block(
        [
            [coordinates.T @ coordinates - axes.T @ weighted, cross.T],
            [cross, spans.controls.gram(1 - diagonal)],
        ]
    )
