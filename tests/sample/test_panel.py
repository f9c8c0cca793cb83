import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.leave_out_set import leave_out_rows

import akmvar
from akmvar.io import open_source
from akmvar.runtime import session
from akmvar.sample.panel import read_panel
from akmvar.sample.panel.keys import keys_of
from akmvar.sample.rows import need_label

pytestmark = pytest.mark.usefixtures("small_batches")


def read(data, outcomes=("y",), **options):
    return read_panel(
        open_source(data), "worker", "firm", outcomes, **{"keep_rows": True} | options
    )


def row_matches(panel):
    return np.concatenate([chunk.match for chunk in panel.stream()])


@pytest.fixture(scope="module")
def columns():
    table = akmvar.simulate(workers=1500, seed=1)
    return {name: table[name].to_numpy() for name in table.column_names}


def test_published_counts(reference_data):
    panel = read(reference_data / "leave_out_two_way.parquet")
    counts = (panel.rows, panel.workers, panel.movers, panel.firms, panel.matches)
    assert counts == (56_044, 28_022, 6_414, 1_684, 34_436)
    assert panel.rows + sum(panel.dropped.values()) == panel.rows_read == 71_614


def test_pruning_equals_the_oracle_on_random_networks():
    rng = np.random.default_rng(0)
    outcomes = []
    for _ in range(300):
        workers, firms = rng.integers(4, 30), rng.integers(3, 25)
        worker = np.repeat(np.arange(workers), rng.integers(1, 5, workers))
        firm = (
            rng.integers(firms, size=workers)[worker] + rng.integers(3, size=len(worker))
        ) % firms
        data = {"worker": worker, "firm": firm, "y": rng.normal(size=len(worker))}
        expected = leave_out_rows(worker.tolist(), firm.tolist())
        outcomes.append(bool(expected))
        if not expected:
            with pytest.raises(akmvar.InputError, match="one firm|no movers"):
                read(data)
            continue
        panel = read(data)
        assert np.flatnonzero(row_matches(panel) >= 0).tolist() in expected
        assert panel.rows + sum(panel.dropped.values()) == len(worker)
    assert 100 < sum(outcomes) < 290


@pytest.mark.parametrize("weighted", [False, True])
def test_match_moments_equal_their_definitions(columns, weighted):
    weight = np.random.default_rng(0).uniform(0.2, 3, len(columns["y"])) ** weighted
    y = np.column_stack([columns["y"], columns["y_controls"]]) + 1000
    data = {**columns, "a": y[:, 0], "b": y[:, 1], "w": weight}
    panel = read(data, ["a", "b"], weights="w" if weighted else None)
    match = row_matches(panel)
    kept = match >= 0
    grand = np.average(y[kept], axis=0, weights=weight[kept])
    assert_allclose(panel.variance, np.cov(y[kept].T, aweights=weight[kept], ddof=0), rtol=1e-10)
    owner = np.repeat(np.arange(panel.workers), np.diff(panel.worker_offsets))
    assert_array_equal(panel.worker_labels.to_numpy()[owner[match[kept]]], columns["worker"][kept])
    assert_array_equal(panel.firm_labels.to_numpy()[panel.firm[match[kept]]], columns["firm"][kept])
    assert_array_equal(np.diff(panel.worker_offsets) > 1, np.arange(panel.workers) < panel.movers)
    for g in range(0, panel.matches, 7):
        w, rows = weight[match == g], y[match == g]
        mean = w @ rows / w.sum()
        d = rows - mean
        assert (panel.count[g], panel.weight[g]) == (len(w), pytest.approx(w.sum()))
        assert_allclose(panel.mean[g], mean, rtol=1e-14)
        assert_allclose(panel.within[g], (w * d.T) @ d, atol=1e-11)
        noise = (w**2 / (w.sum() - w) * (rows - grand).T) @ d if len(w) > 1 else 0
        assert_allclose(panel.row_noise[g], noise, atol=1e-9)


@pytest.mark.parametrize("text", [False, True])
def test_order_of_rows_partitions_and_threads_change_nothing(columns, text, monkeypatch):
    if text:
        columns = {**columns, "worker": np.char.add("worker no. ", columns["worker"].astype(str))}
    order = np.random.default_rng(0).permutation(len(columns["y"]))
    plain = read(columns, ["y", "y_controls"], weights="age")
    monkeypatch.setattr("akmvar.sample.panel.reading._FEWEST_UNMERGED", 125)
    monkeypatch.setattr("akmvar.sample.panel.partitions._SAMPLED", 2)
    monkeypatch.setattr("akmvar.sample.panel.partitions._FEWEST_SAMPLES", 32)
    with session(threads=2):
        other = read({k: v[order] for k, v in columns.items()}, ["y", "y_controls"], weights="age")
    assert_allclose(other.within, plain.within, atol=1e-12)
    assert other.dropped == plain.dropped
    assert other.worker_labels == plain.worker_labels
    assert_array_equal(other.firm, plain.firm)
    assert_allclose(other.mean, plain.mean, rtol=1e-14)
    assert_array_equal(row_matches(other), row_matches(plain)[order])


@pytest.mark.parametrize("shuffled", [False, True])
def test_row_groups_read_on_any_thread_give_the_same_panel(
    columns, shuffled, tmp_path, monkeypatch
):
    rows = len(columns["y"])
    order = np.random.default_rng(0).permutation(rows) if shuffled else np.arange(rows)
    data = {name: columns[name][order] for name in ("worker", "firm", "y")}
    data["y"][900:2100] = np.nan  # whole sections have no usable row
    pq.write_table(pa.table(data), path := tmp_path / "panel.parquet", row_group_size=170)
    monkeypatch.setattr("akmvar.io.columnar.BATCH_ROWS", 400)
    assert len(open_source(path).sections()) > 10
    plain, found = read(data), []
    for threads in (1, 3):
        with session(threads):
            found.append(panel := read(path))
            assert_array_equal(row_matches(panel), row_matches(plain))
        assert (panel.dropped, panel.rows_read) == (plain.dropped, rows)
        assert panel.worker_labels == plain.worker_labels
        assert_allclose(panel.mean, plain.mean, rtol=1e-14)
        assert_allclose(panel.within, plain.within, atol=1e-12)
    assert_array_equal(found[0].mean, found[1].mean)


@pytest.mark.parametrize("kind", [str, float, np.int32])
def test_whole_number_ids_keep_their_order_in_any_type(columns, kind):
    other = read({**columns, **{name: columns[name].astype(kind) for name in ("worker", "firm")}})
    assert_array_equal(other.mean, read(columns).mean)


def test_ids_at_both_ends_of_64_bits_stay_distinct_and_sorted(columns):
    worker = columns["worker"]
    wide = np.where(worker < 700, np.iinfo(np.int64).min + worker, 2**63 - 1501 + worker)
    assert_array_equal(read({**columns, "worker": wide}).mean, read(columns).mean)


def test_a_placeholder_id_with_many_jobs_is_sorted_like_any_other():
    rng = np.random.default_rng(0)
    worker, firm = rng.integers(3, size=5000), rng.integers(300, size=5000)
    panel = read({"worker": worker, "firm": firm, "y": firm + 1000.0 * worker})
    assert_array_equal(panel.mean[:, 0], np.unique(firm + 1000.0 * worker))


def test_labels_that_share_a_key_stay_apart(columns):
    """A fraction's key is its bits, which some whole number equals."""
    twins = np.array([0.5, float(np.float64(0.5).view(np.int64))])
    ids = {
        k: np.where(columns[k] < 2, twins[columns[k] % 2], columns[k]) for k in ("worker", "firm")
    }
    assert_array_equal(np.sort(read(columns | ids).count), np.sort(read(columns).count))


def test_similar_labels_get_distinct_keys():
    texts = ["7", "07", "007", "7 ", "7.0", "-7", "0", "00", "\0", "\0\0", "é", "9" * 18, "9" * 19]
    texts += [f"{stem}{i}" for stem in ("a", "0", "a long shared beginning ") for i in range(1, 6)]
    texts += [f"{i:08}{j:08}x" for i in range(300) for j in range(300)]
    keys = keys_of(pa.array(texts, pa.large_string()))
    assert len(set(zip(*keys, strict=True))) == len(texts)
    assert len(set(keys.key[-90_000:])) == 90_000
    tail = keys_of(pa.array(texts, pa.large_string())[5:])
    assert_array_equal(tail.key, keys.key[5:])
    assert len(set(zip(*keys_of(pa.array([0.5, 1.0, 1.5, np.inf, 1e300])), strict=True))) == 5


def test_each_unusable_row_is_counted_once_under_its_first_fault(monkeypatch):
    monkeypatch.setattr("akmvar.io.frames.BATCH_ROWS", 3)
    good = [(i, firm, 1.0 + i + firm, 1.0, "a") for i in range(3) for firm in range(2)]
    bad = [
        (None, None, 1.0, 1.0, "a"),
        (0, None, None, 1.0, "a"),
        (0, 0, None, 1.0, "a"),
        (0, 0, np.nan, 1.0, "a"),
        (0, 0, -np.inf, 1.0, "a"),
        (0, 0, 0.0, 1.0, "a"),
        (0, 0, 1.0, None, "a"),
        (0, 0, 1.0, 0.0, "a"),
        (0, 0, 1.0, 1.0, None),
    ]
    names = ["worker", "firm", "y", "w", "sex"]
    data = dict(zip(names, map(list, zip(*bad, *good, strict=True)), strict=True))
    panel = read(pa.table(data), log=True, weights="w", required=[need_label("sex", "sex")])
    assert panel.dropped == {
        "missing worker": 1,
        "missing firm": 1,
        "missing outcome": 2,
        "infinite outcome": 1,
        "zero or negative outcome, which has no log": 1,
        "missing weight": 1,
        "zero weight": 1,
        "missing sex": 1,
    }
    assert_allclose(panel.mean[:, 0], np.log([row[2] for row in good]))
    assert row_matches(panel).tolist() == [-1] * 9 + list(range(6))


@pytest.mark.parametrize(
    ("worker", "firm", "y", "message"),
    [
        ([1, 1, 2, 2], [1, 1, 2, 2], [1, 2, 3, 4], "no movers.*4 rows read"),
        ([1, 1, 2, 2], [1, 1, 1, 1], [1, 2, 3, 4], "only one firm"),
        (
            [1, 1, 2, 2],
            [1, 2, 2, 2],
            [1, 2, 3, 4],
            r"one firm.*2 left after dropping 2 \(worker is",
        ),
        ([1, 1, 2, 2], [1, 2, 1, 2], [0.1] * 4, "'y' is constant"),
        ([1, 1], [1, 2], [np.nan] * 2, r"No row.*0 left after dropping 2 \(missing outcome"),
    ],
)
def test_an_empty_sample_says_what_each_step_left(worker, firm, y, message):
    with pytest.raises(akmvar.InputError, match=message):
        read({"worker": worker, "firm": firm, "y": y})


def test_a_panel_that_outgrows_the_memory_is_refused_while_it_is_read(monkeypatch):
    monkeypatch.setenv("AKMVAR_MEMORY_GB", "0.01")
    monkeypatch.setattr("akmvar.sample.panel.reading._BYTES_PER_MATCH", 10**7)
    monkeypatch.setattr("akmvar.sample.panel.reading._FEWEST_UNMERGED", 100)
    rows = np.arange(1000)
    with pytest.raises(akmvar.InputError, match="400 matches in the first 400 rows needs"):
        read({"worker": rows // 2, "firm": rows % 7, "y": rows * 1.0})


def test_negative_weights_are_refused(columns):
    with pytest.raises(akmvar.InputError, match="weights 'true_firm' hold a negative"):
        read(columns, weights="true_firm")
