import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.sample.regressors import Regressors
from akmvar_solvers import dummy_equations, semidefinite
from akmvar_solvers.errors import SolverError
from akmvar_solvers.normal import disjoint_columns


def dense(regressors):
    dummies = [np.eye(codes.max() + 1)[codes] for codes in regressors.sets.values()]
    return np.hstack([np.ones((regressors.rows, 1)), *dummies, regressors.terms])


def islands(rng, rows=150):
    """Three crossed sets in three islands, a coarser set, and a collinear term."""
    island, sizes = rng.integers(3, size=rows), {"a": 15, "b": 6, "c": 3}
    sets = {name: island * n + rng.integers(n, size=rows) for name, n in sizes.items()}
    terms = rng.normal(size=(rows, 4))
    terms[:, 2] = terms[:, 0] - 3 * terms[:, 1] + sets["b"]
    return Regressors({**sets, "island": island}, terms, ["p", "q", "sum", "r"])


@pytest.mark.parametrize("seed", range(4))
def test_equals_a_dense_fit(route, seed):
    rng = np.random.default_rng(seed)
    regressors = islands(rng)
    w, y = dense(regressors), rng.normal(size=(150, 3))
    p = w @ np.linalg.pinv(w, rcond=1e-10)
    fit = LeastSquares(regressors)
    assert fit.direct == (route != "iterative")
    assert fit.rank == round(np.trace(p))
    assert fit.collinear == ["sum"]
    np.testing.assert_allclose(fit.project(y), p @ y, atol=1e-8)
    np.testing.assert_allclose(fit.residualise(y[:, 0]), (y - p @ y)[:, 0], atol=1e-8)
    wanted = np.linalg.lstsq(np.delete(w, -2, axis=1), y, rcond=1e-10)[0][-3:]
    np.testing.assert_allclose(fit.term_coefficients(y)[fit.kept], wanted, atol=1e-8)
    np.testing.assert_array_equal(fit.leverage_one(), np.diag(p) > 1 - 1e-8)
    if fit.direct:
        np.testing.assert_allclose(fit.span.blocks(np.arange(len(y) + 1)), np.diag(p), atol=1e-10)


def test_raw_and_centred_polynomials_agree(route):
    rng = np.random.default_rng(0)
    year, y = rng.integers(1990, 2011, 400).astype(float), rng.normal(size=400)
    sets = {"a": rng.integers(30, size=400), "b": rng.integers(9, size=400)}
    raw, centred = (
        LeastSquares(Regressors(sets, v[:, None] ** np.arange(1, 5), list("1234")))
        for v in (year, year - 2000)
    )
    assert raw.collinear == centred.collinear == []
    np.testing.assert_allclose(raw.residualise(y + 1000), centred.residualise(y), atol=1e-6)
    np.testing.assert_allclose(raw.basis.T @ raw.basis, np.eye(4), atol=1e-12)


def test_collinearity_is_found_through_cancellation_and_at_any_scale(route):
    rng = np.random.default_rng(1)
    year, small = 2000 + rng.random(300), 1e-12 * rng.normal(size=300)
    sets = {"a": rng.integers(30, size=300), "b": rng.integers(9, size=300)}
    terms = {
        "constant": np.full(300, 0.1),
        "zero": np.zeros(300),
        "year": year,
        "square": year**2,
        "centred square": (year - 2000) ** 2,
        "small": small,
        "within a": 1e9 * np.sqrt(sets["a"]),
    }
    fit = LeastSquares(Regressors(sets, np.column_stack(list(terms.values())), list(terms)))
    assert fit.collinear == ["constant", "zero", "centred square", "within a"]


def test_more_terms_than_rows():
    terms = np.random.default_rng(0).normal(size=(4, 6))
    fit = LeastSquares(Regressors({}, terms, list("abcdef")))
    assert (fit.rank, fit.collinear) == (4, list("def"))
    assert fit.leverage_one().all()


def limit_iterations(monkeypatch, most):
    for module in (semidefinite, dummy_equations):
        monkeypatch.setattr(module, "ITERATIONS", most)


def test_a_solve_that_stalls_is_an_error(monkeypatch):
    limit_iterations(monkeypatch, 3)
    rng = np.random.default_rng(0)
    sets = {name: rng.integers(2000, size=20_000) for name in "abc"}
    fit = LeastSquares(Regressors(sets, np.empty((20_000, 0))), leverages=False)
    with pytest.raises(SolverError, match="did not converge"):
        fit.residualise(rng.normal(size=20_000))


def chain(rng, firms=3000):
    """Firms on a line, each sharing a few workers with the next, and years across them all."""
    worker = np.repeat(np.arange(6 * (firms - 1)), 3)
    firm = worker // 6 + np.tile([0, 1, 1], len(worker) // 3)
    return {"worker": worker, "firm": firm, "year": rng.integers(5, size=len(worker))}


@pytest.mark.parametrize("weighted", [False, True])
def test_a_weakly_linked_second_set_takes_few_iterations(monkeypatch, weighted):
    limit_iterations(monkeypatch, 60)  # diagonal scaling needs thousands
    rng = np.random.default_rng(0)
    sets = chain(rng)
    rows = np.arange(len(sets["firm"]))
    roots = rng.uniform(0.5, 2, len(rows)) if weighted else np.ones(len(rows))
    x = sparse.hstack([sparse.csr_array((roots, (rows, codes))) for codes in sets.values()])
    none = np.empty((len(rows), 0))
    regressors = Regressors({}, none, [], x, False) if weighted else Regressors(sets, none)
    fit, y = LeastSquares(regressors, leverages=False), rng.normal(size=len(rows))
    assert not fit.direct and fit.rank == x.shape[1] - 2
    independent = sparse.csc_array(x)[:, 1:-1]
    gram = sparse.csc_matrix(independent.T @ independent)
    exact = splu(gram, "NATURAL", diag_pivot_thresh=0).solve(independent.T @ y)  # with no fill
    np.testing.assert_allclose(fit.project(y), independent @ exact, atol=1e-8)


@pytest.mark.parametrize("route", ["iterative"], indirect=True)
def test_slopes_on_a_set_are_not_taken_for_dummies(route):
    rng = np.random.default_rng(0)
    first, second = (np.eye(n)[rng.integers(n, size=400)] for n in (60, 20))
    for slope in (rng.normal(size=(400, 1)), rng.uniform(1, 2, (400, 1))):
        w, y = np.hstack([first, second * slope]), rng.normal(size=400)
        fit = LeastSquares(Regressors({}, w[:, :0], [], sparse.csr_array(w), constant=False))
        assert not fit.direct and fit.rank == np.linalg.matrix_rank(w)
        np.testing.assert_allclose(fit.project(y), w @ np.linalg.pinv(w) @ y, atol=1e-8)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_the_largest_set_is_found_among_unnamed_columns(order):
    rows = np.arange(600)
    sets = [np.eye(200)[rows // 3], np.eye(7)[rows % 7], np.eye(11)[rows % 11]]
    x = sparse.csr_array(np.hstack([sets[index] for index in order]))
    taken = disjoint_columns(x)
    assert taken.sum() == 200
    assert x.toarray()[:, taken].sum(axis=1).max() == 1


def test_rounding_in_long_sums_does_not_pose_as_rank(route):
    rows = np.arange(2_400_000)
    sets = {"a": rows % 5, "b": rows // 5 % 3, "c": rows // 15 % 2}
    terms = (np.sqrt(sets["b"]) + 0.1 * sets["c"])[:, None]
    fit = LeastSquares(Regressors(sets, terms, ["spanned"]))
    assert (fit.rank, fit.collinear) == (8, ["spanned"])


def test_islands_need_no_probes_to_count(monkeypatch):
    monkeypatch.setattr(semidefinite, "_MOST_PROBES", 16)
    rng = np.random.default_rng(0)
    sets = chain(rng)
    sets["firm"] += sets["worker"] // 60  # cuts the line after every tenth link
    islands = sets["worker"].max() // 60 + 1
    fit = LeastSquares(Regressors(sets, np.empty((len(sets["firm"]), 0))), leverages=False)
    assert not fit.direct
    assert fit.rank == sum(len(np.unique(codes)) for codes in sets.values()) - islands - 1
