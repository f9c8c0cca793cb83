"""Student's distribution, which is the normal one where the degrees of freedom are infinite."""

import math
from statistics import NormalDist

# Fisher's expansion of a quantile in 1/freedom, as odd powers of the normal one over a divisor.
_FISHER = (
    ((1, 1), 4),
    ((3, 16, 5), 96),
    ((-15, 17, 19, 3), 384),
    ((-945, -1920, 1482, 776, 79), 92160),
)
_MANY = 1000  # degrees of freedom, from which it is exact to rounding


def critical_value(level: float, freedom: float = math.inf) -> float:
    """Of a two-sided interval."""
    if not freedom < _MANY:
        z, share = NormalDist().inv_cdf(0.5 + level / 2), 1 / freedom if freedom > 0 else 0
        terms = (sum(c * z ** (2 * i + 1) for i, c in enumerate(top)) / by for top, by in _FISHER)
        return z + sum(term * share**order for order, term in enumerate(terms, 1))
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(freedom, 0.5 + level / 2))


def upper_tail(statistic: float, freedom: float = math.inf) -> float:
    if not math.isfinite(freedom):
        return math.erfc(statistic / math.sqrt(2)) / 2
    from scipy.special import stdtr

    return float(stdtr(freedom, -statistic))
