"""An outcome and the treatment in the coordinates in which the methods' formulas are written."""

from dataclasses import dataclass

import numpy as np

from akmvar_solvers.rank import fitted_exactly, triangle_of, upper_inverse


class Undefined(Exception):
    """A statistic does not exist for these data. The message completes "because ..."."""


def orthonormal(
    outcome: np.ndarray, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Axes for y net of x, and then for x. Slopes b on them are β = offset + scale @ b.

    `y` and the columns of `x` are the outcome and the treatments, net of the controls.
    """
    inverse = upper_inverse(triangle_of(x))
    x = x @ inverse
    slopes = x.T @ y
    y = y - x @ slopes
    if fitted_exactly(y, outcome):
        raise Undefined("the treatment and the controls fit the outcome exactly")
    spread, turn = np.linalg.norm(y), np.sign(inverse.diagonal())
    return np.column_stack([y / spread, x * turn]), inverse @ slopes, spread * inverse * turn


@dataclass(frozen=True)
class Plane:
    """An outcome and the treatment, net of the controls, as two orthonormal axes y and x.

    A slope b of y on x is β = offset + scale × b, and its residual lies along cos(θ) y - sin(θ) x
    for b = tan(θ). So no formula depends on the user's units.
    """

    axes: np.ndarray  # (rows, 2)
    offset: float
    scale: float
    treatment_norm: float

    @classmethod
    def of(cls, outcome: np.ndarray, y: np.ndarray, x: np.ndarray) -> "Plane":
        """`y` and `x` are the outcome and the treatment net of the controls, and `x` varies."""
        axes, offset, scale = orthonormal(outcome, y, x[:, None])
        return cls(axes, offset.item(), scale.item(), float(np.linalg.norm(x)))

    def angle(self, beta: float) -> float:
        return np.arctan((beta - self.offset) / self.scale)

    def beta(self, angle: float) -> float:
        return (
            self.offset + self.scale * np.tan(angle) if abs(angle) < np.pi / 2 else angle * np.inf
        )
