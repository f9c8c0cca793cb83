"""Every method, in both precisions, against a dense solve."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from akmvar_solvers.errors import SolverError
from akmvar_solvers.graph import Graph
from akmvar_solvers.laplacian import METHODS, TOLERANCES, LaplacianSolver

NODES = 300  # enough for multigrid to coarsen
SHAPES = ("pair", "ring", "star", "random", "uneven", "barbell")

every_method = pytest.mark.parametrize("method", METHODS)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@cache
def adjacency(shape):
    rng, nodes = np.random.default_rng(0), np.arange(NODES)
    if shape == "pair":
        return np.array([[0, 2.0], [2, 0]])
    edges = np.zeros((NODES, NODES))
    edges[nodes, 0 if shape == "star" else nodes - 1] = 1
    if shape in ("random", "uneven", "barbell"):
        edges += rng.random(edges.shape) < 0.02
    if shape == "uneven":
        edges *= 10 ** rng.uniform(-3, 3, edges.shape)
    if shape == "barbell":
        edges[: NODES // 2, NODES // 2 :] = edges[NODES // 2 :, : NODES // 2] = 0
        edges[0, -1] = 0.01
    np.fill_diagonal(edges, 0)
    return edges + edges.T


def solver_of(shape, method):
    return LaplacianSolver(Graph.from_sparse(sparse.csr_matrix(adjacency(shape))), method)


def right_sides(shape, columns, dtype):
    rhs = np.random.default_rng(1).normal(size=(len(adjacency(shape)), columns))
    return (rhs - rhs.mean(axis=0)).astype(dtype)


def assert_solves(shape, solution, rhs):
    """The error in the energy norm, which is what reaches a leverage, is near the tolerance."""
    laplacian = np.diag(adjacency(shape).sum(axis=1)) - adjacency(shape)
    exact = np.linalg.solve(laplacian + 1, rhs - rhs.mean(axis=0, dtype=float))
    error = solution - exact
    error -= error.mean(axis=0)
    energy, size = (np.sum(x * (laplacian @ x), axis=0) for x in (error, exact))
    assert solution.dtype == rhs.dtype
    assert np.all(energy <= (30 * TOLERANCES[rhs.dtype.name]) ** 2 * size)


@every_method
@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_equals_a_dense_solve(shape, dtype, method):
    solver, rhs = solver_of(shape, method), right_sides(shape, 3, dtype)
    assert_solves(shape, solver.solve(rhs), rhs)
    np.testing.assert_array_equal(rhs, right_sides(shape, 3, dtype))
    (precision,) = solver.diagnostics().keys() - {"name"}
    assert solver.diagnostics()[precision]["max_residual"] <= TOLERANCES[precision]


@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_sparse_lu_stands_in_for_cholmod(shape, dtype, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    solver, rhs = solver_of(shape, "cholmod"), right_sides(shape, 3, dtype)
    assert_solves(shape, solver.solve(rhs), rhs)
    assert solver.name == "splu"
    assert solver.diagnostics()[rhs.dtype.name]["max_iterations"] <= 2


@every_method
@both_precisions
def test_a_block_equals_its_columns(dtype, method):
    solver, rhs = solver_of("random", method), right_sides("random", 19, dtype)
    rhs[:, 4], rhs[:, 5] = 0, 1e6 * rhs[:, 5]
    block = solver.solve(rhs)
    columns = np.hstack([solver.solve(rhs[:, [j]]) for j in range(19)])
    assert np.all(np.abs(block - columns) <= 10 * np.finfo(dtype).eps * np.abs(block).max(axis=0))
    assert not block[:, 4].any()
    assert_solves("random", solver.solve(rhs[:, :2]), rhs[:, :2])


@every_method
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_single_precision_takes_any_scale(scale, method):
    rhs = right_sides("random", 3, np.float32) * np.float32(scale)
    assert_solves("random", solver_of("random", method).solve(rhs), rhs)


@both_precisions
@pytest.mark.parametrize("method", ["cg", "amg", "ichol"])
def test_no_convergence_is_an_error(method, dtype, monkeypatch):
    monkeypatch.setattr("akmvar_solvers.laplacian._MOST_ITERATIONS", 2)
    with pytest.raises(SolverError, match=f"{method} solver did not converge"):
        solver_of("random", method).solve(right_sides("random", 1, dtype))


@every_method
@both_precisions
def test_a_missing_value_is_an_error(dtype, method):
    rhs = right_sides("random", 2, dtype)
    rhs[7, 1] = np.nan
    with pytest.raises(SolverError):
        solver_of("random", method).solve(rhs)


@every_method
@both_precisions
def test_copies_and_threads_give_the_same_bits(dtype, method):
    solver, rhs = solver_of("uneven", method), right_sides("uneven", 5, dtype)
    solvers = [solver, solver, pickle.loads(pickle.dumps(solver)), solver_of("uneven", method)]
    with ThreadPoolExecutor(2) as pool:
        first, *others = pool.map(lambda each: each.solve(rhs), solvers)
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_eliminating_groups_gives_the_schur_complement():
    rng = np.random.default_rng(0)
    masses = rng.uniform(0.1, 5, (60, 12)) * (rng.random((60, 12)) < 0.3)
    masses = masses[masses.any(axis=1)]
    groups = sparse.csr_matrix(masses)
    members = groups.indices.astype(np.uint32)
    graph = Graph.from_groups(groups.indptr.astype(np.int64), members, groups.data, 12)
    expected = np.diag(masses.sum(axis=0)) - masses.T @ (masses / masses.sum(axis=1)[:, None])
    np.testing.assert_allclose(graph.laplacian().toarray(), expected, atol=1e-12)


def dense_markets(count, size):
    """Edges of random graphs, and a last one from the first node to the last."""
    rng = np.random.default_rng(0)
    pairs = rng.integers(size, size=(20 * size * count, 2))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    pairs += size * rng.integers(count, size=(len(pairs), 1))
    pairs = np.vstack([pairs, [0, size * count - 1]]).astype(np.uint32)
    offsets = 2 * np.arange(len(pairs) + 1)
    return pairs, Graph.from_groups(offsets, pairs.ravel(), np.full(pairs.size, 2.0), size * count)


@pytest.mark.parametrize(("markets", "expected"), [(1, "cg"), (2, "ichol")])
def test_auto_takes_sweeps_on_a_dense_graph_unless_it_has_a_bottleneck(markets, expected):
    assert LaplacianSolver(dense_markets(markets, 3000)[1]).name == expected


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-9)])
@pytest.mark.parametrize("columns", [1, 19])
def test_sweeps_solve_a_dense_graph_with_uneven_weights_in_few_steps(dtype, error, columns):
    rng, (pairs, _) = np.random.default_rng(1), dense_markets(1, 600)
    weights = np.exp(2 * rng.normal(size=600))[pairs.ravel()]
    graph = Graph.from_groups(2 * np.arange(len(pairs) + 1), pairs.ravel(), weights, 600)
    expected = rng.normal(size=(600, columns))
    solver = pickle.loads(pickle.dumps(LaplacianSolver(graph, "cg")))
    gaps = solver.solve((graph.laplacian() @ expected).astype(dtype)) - expected
    assert np.abs(gaps - gaps.mean(axis=0)).max() < 10 * error
    assert gaps.std(axis=0).max() < error
    assert solver.diagnostics()[np.dtype(dtype).name]["max_iterations"] <= 2 * -np.log10(error) + 1


@pytest.mark.parametrize("method", ["cg", "amg", "ichol"])
def test_the_error_across_a_bottleneck_is_not_hidden(method):
    pairs, graph = dense_markets(2, 10_000)
    flows = np.random.default_rng(1).normal(size=(len(pairs), 16))
    rhs = np.zeros((graph.nodes, 16))
    np.add.at(rhs, pairs[:, 0], flows)
    np.add.at(rhs, pairs[:, 1], -flows)
    solution = LaplacianSolver(graph, method).solve(rhs.astype(np.float32))
    # A bridge of unit weight has leverage one, so the fit reproduces its value.
    np.testing.assert_allclose(solution[0] - solution[-1], flows[-1], atol=0.02)
