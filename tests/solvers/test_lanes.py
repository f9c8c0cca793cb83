"""Lines of columns that end with their row."""

import numba
import numpy as np
import pytest

from akmvar_solvers.lanes import lane_count, load_part, store_part, total


@numba.njit
def double_row(values, out, row, lanes):
    summed = 0.0
    for at in range(0, values.shape[1], lanes):
        line = load_part(values, (row, at))
        summed += total(line)
        store_part(out, (row, at), 2 * line)
    return summed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_partial_line_neither_reads_nor_writes_the_next_row(dtype):
    for width in range(1, 35):
        values, out = np.full((3, width), np.nan, dtype), np.zeros((3, width), dtype)
        values[1] = np.arange(1, width + 1)
        assert double_row(values, out, 1, lane_count(dtype)) == values[1].sum()
        np.testing.assert_array_equal(out, np.nan_to_num(2 * values))
