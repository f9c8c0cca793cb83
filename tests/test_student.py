"""Student's quantiles against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from akmvar.student import critical_value


@pytest.mark.parametrize("freedom", [1, 30, 999.9, 1000, 66_240.3, 1e12, np.inf])
@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.999])
def test_critical_values_agree_on_both_sides_of_the_expansion(level, freedom):
    expected = stats.t.ppf(0.5 + level / 2, freedom)
    assert critical_value(level, freedom) == pytest.approx(expected, rel=1e-12)


def test_unknown_freedom_counts_as_infinite():
    assert critical_value(0.95, np.nan) == critical_value(0.95)
