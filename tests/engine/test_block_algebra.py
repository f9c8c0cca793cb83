import numpy as np
import pytest

from akmvar.engine import block_algebra
from akmvar.engine.layout import Layout

SPECTRA = {
    "spread": lambda rng, k: rng.uniform(0.01, 1, k),
    "repeated": lambda rng, k: rng.choice([0.25, 1], k),
    "crowded": lambda rng, k: 1 - 10 ** rng.uniform(-14, -2, k),
    "nearly singular": lambda rng, k: 10 ** rng.uniform(-9, 0, k),
}


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_blocks_of_every_size_agree_with_their_spectra(spectrum):
    rng, sizes = np.random.default_rng(0), np.tile(np.arange(1, 20), 3)
    values = [spectrum(rng, size) for size in sizes]
    axes = [np.linalg.qr(rng.normal(size=(size, size)))[0] for size in sizes[:38]]
    axes += map(np.eye, sizes[38:])
    layout = Layout(np.append(0, np.cumsum(sizes)))

    def packed(power):
        pairs = zip(axes, values, strict=True)
        return np.concatenate([(q * own**power @ q.T).ravel() for q, own in pairs])

    least = block_algebra.least_eigenvalues(layout, packed(1))
    np.testing.assert_allclose(least, [*map(min, values)], rtol=0, atol=1e-14)
    error = block_algebra.inverses(layout, packed(1)) - packed(-1)
    assert np.all(np.abs(error) <= 1e-14 / np.repeat(least, sizes**2) ** 2)
    sides = rng.normal(size=(2, len(error)))
    block_algebra.solutions(layout, packed(1), sides, solved := np.empty(sides.shape))
    inverse, column = error + packed(-1), rng.normal(size=layout.rows)
    for side, found in zip(sides, solved, strict=True):
        expected = layout.times(inverse, layout.times(side, column))
        gaps = np.abs(layout.times(found, column) - expected)
        assert np.all(gaps <= 1e-12 / np.repeat(least, sizes))


def test_singular_and_broken_blocks_show_in_their_least_eigenvalue():
    blocks = [[1, 1, 1, 1], [0, 0, 0, 0], [1, 2, 2, 1], [1, 0, 0, np.nan], [1, np.nan, np.nan, 1]]
    least = block_algebra.least_eigenvalues(Layout(np.arange(0, 11, 2)), np.ravel(blocks))
    np.testing.assert_allclose(least, [0, 0, -1, np.nan, np.nan], atol=1e-15)
