"""A large design is set up in pieces, which must not change the answer."""

import numpy as np
import pytest

import akmvar
from akmvar.models.sparse import products
from akmvar_solvers import inverse


@pytest.mark.parametrize("threads", [1, 3])
def test_small_pieces_give_the_answer_of_whole_matrices(monkeypatch, threads):
    panel = akmvar.simulate(workers=600)
    options = {"zero": "firm", "absorb": "worker,year", "cluster": "worker", "se": "debiased,l2co"}
    whole = akmvar.test(panel, "y", **options).to_dict()
    monkeypatch.setattr(products, "_PIECE", 50)
    monkeypatch.setattr(inverse, "_LEAST_STRETCH", 1)
    pieces = akmvar.test(panel, "y", threads=threads, **options).to_dict()
    for key in ("estimate", "se", "restrictions"):
        assert pieces[key] == pytest.approx(whole[key], rel=1e-9)


def test_blocks_found_by_stretches_are_those_of_the_dense_product(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 6)) * (rng.random((300, 6)) < 0.5)
    middle, offsets = np.cov(rng.normal(size=(6, 9))), np.cumsum([0, *[1, 2, 7] * 30])
    monkeypatch.setattr(inverse, "_LEAST_STRETCH", 1)
    found = inverse.FactoredInverse.of(middle).blocks(products.narrowed(x), offsets)
    expected = [(rows @ middle @ rows.T).ravel() for rows in np.split(x, offsets[1:-1])]
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-12)
