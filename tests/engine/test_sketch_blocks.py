"""Pooled blocks against their definition."""

import numpy as np
import pytest

from akmvar.engine.layout import Layout
from akmvar.engine.sketch_blocks import in_lanes, pool_blocks


@pytest.mark.parametrize("draws", [16, 2048])
@pytest.mark.parametrize("least", [0.5, 1e-8])
def test_pooled_blocks_are_the_whitened_sums_and_larger_ones_are_left(draws, least):
    rng, layout = np.random.default_rng(0), Layout(np.cumsum([0, *range(1, 10), 3]))
    known, sums, expected = rng.uniform(0.1, 1, layout.rows), [], []
    for own in np.split(known, layout.offsets[1:-1]):
        size = len(own)
        axes, shares = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(size=size)
        shares[0] = least
        drawn = (axes * np.sqrt(s) @ rng.normal(size=(size, draws)) for s in (shares, 1 - shares))
        residual, fitted = (each @ each.T for each in drawn)
        explained = fitted * (draws - size - 1) / draws
        values, vectors = np.linalg.eigh(residual + explained)
        whiten = np.sqrt(own)[:, None] * (vectors / np.sqrt(values) @ vectors.T)
        inverse = (np.eye(size) + np.linalg.solve(residual, explained)) / own
        sums.append([residual.ravel(), fitted.ravel()])
        expected.append((size <= 8) * np.array([whiten @ residual @ whiten.T, inverse]))
    found = np.zeros((2, layout.cells[-1]))
    pool_blocks(
        in_lanes(layout.sizes, 8),
        layout.offsets,
        layout.cells,
        *np.hstack(sums),
        known,
        draws,
        *found,
    )
    for own, blocks in zip(np.split(found, layout.cells[1:-1], axis=1), expected, strict=True):
        for mine, theirs in zip(own, blocks, strict=True):
            assert np.abs(mine - theirs.ravel()).max() <= 1e-6 * np.abs(theirs).max()
