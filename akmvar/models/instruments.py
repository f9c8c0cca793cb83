"""Whether instruments tell several treatments apart."""

from collections.abc import Sequence

import numpy as np

from akmvar.errors import InputError
from akmvar_solvers.rank import upper_inverse

NO_VARIATION = 1e-7  # of a column net of others, beside its spread


def check_count(instruments: int, treatments: int, rows: int) -> None:
    if instruments <= 0:
        raise InputError(
            f"No instrument is left: in the {rows:,} rows that can be used, the controls "
            "explain every one of them."
        )
    if instruments < treatments:
        raise InputError(
            f"{treatments} treatments need as many instruments, and the controls leave "
            f"{instruments}."
        )


def check_explained(explained: np.ndarray, spreads: np.ndarray, names: Sequence[str]) -> None:
    """`explained` is the length of each first stage, net of the controls and the earlier ones."""
    if (lost := np.abs(explained) <= NO_VARIATION * spreads).any():
        what = "the treatment" if len(names) == 1 else repr(names[int(lost.argmax())])
        others = " and the other treatments" * (len(names) > 1)
        raise InputError(f"The instruments explain none of {what}, given the controls{others}.")


def own_parts(triangle: np.ndarray) -> np.ndarray:
    """C, such that column j of XC is treatment j less its TSLS fit on the other treatments.

    `triangle` is a root of the first stages, net of the controls. The strength of the instruments
    for that column is the conditional F of Sanderson and Windmeijer.
    """
    inverse = upper_inverse(triangle)
    precision = inverse @ inverse.T
    return precision / precision.diagonal()
