"""`decompose` gives one answer: locally, on a cluster that loses a worker, and after a kill."""

import os
import signal
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from runtime_tasks import die_at_first_piece

import akmvar
from akmvar import InputError

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs signals"),
    pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning"),
]
OPTIONS = {"exact": False, "draws": 96, "by": "female", "seed": 3}


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    path = tmp_path_factory.mktemp("panel") / "panel.parquet"
    akmvar.simulate(path, workers=3000)
    return path


def numbers(result):
    def leaves(value):
        if isinstance(value, dict | list):
            for inner in value.values() if isinstance(value, dict) else value:
                yield from leaves(inner)
        elif isinstance(value, float):
            yield value

    record = result.to_dict()
    return list(leaves([record["components"], record["groups"]]))


@pytest.fixture(scope="module")
def expected(panel):
    found = numbers(akmvar.decompose(panel, threads=1, **OPTIONS))
    assert len(found) > 30
    return found


def test_on_a_cluster_that_loses_a_worker(panel, expected, cluster, monkeypatch, tmp_path):
    import distributed

    from akmvar.runtime.archive import save_arrays

    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        victims = list(client.run(os.getpid).values())[:1]

        def save_and_kill(path, result):
            save_arrays(path, result)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr("akmvar.runtime.checkpoint.save_arrays", save_and_kill)
        frame = pq.read_table(panel)  # which no worker can read, so the client leads
        result = akmvar.decompose(frame, scheduler=client, checkpoint=tmp_path, **OPTIONS)
    assert not victims
    np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)


def test_workers_read_the_parts_and_one_dies_in_the_shuffle(cluster, monkeypatch, tmp_path):
    import distributed

    monkeypatch.chdir(tmp_path)
    frame = akmvar.simulate(workers=1000).to_pandas()
    frame["worker"] = frame["worker"].astype(str).mask(frame.index % 97 == 0, "NA")
    frame.to_parquet("parts", partition_cols=["year"])
    options = OPTIONS | {
        "where": "age > 21",
        "controls": "I(age**2)",
        "se": "debiased",
        "draws": 32,
    }
    local = akmvar.decompose("parts", effects="local", **options)
    (ticket := tmp_path / "ticket").touch()
    monkeypatch.setattr("akmvar.io.columnar.ParquetPart.scan", None)  # the client must not read
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        client.run(die_at_first_piece, ticket)
        result = akmvar.decompose("parts", scheduler=client, effects="remote", **options)
    assert not ticket.exists()
    np.testing.assert_allclose(numbers(result), numbers(local), rtol=1e-6)
    assert result.sample == local.sample and result.warnings == local.warnings
    assert any("NA" in text for text in result.warnings)
    firms = [pq.read_table(f"{name}/firms.parquet")["firm"] for name in ("local", "remote")]
    assert firms[0] == firms[1]


@pytest.mark.parametrize(
    "options",
    [{"solver": "amg"}, {"solver": "ichol"}, {"exact": True, "draws": None}]
    + [{"cluster": level} for level in ("worker", "observation", "firm:worker")],
    ids=str,
)
def test_copies_sent_once_give_the_local_answer(monkeypatch, options):
    pickle = pytest.importorskip("distributed.protocol.pickle")

    class Copying:
        def __init__(self, scheduler):
            self.sent = {}

        def map(self, function, shared, tasks):
            for value in shared:
                self.sent.setdefault(id(value), (value, pickle.loads(pickle.dumps(value))))
            return (function(*(self.sent[id(value)][1] for value in shared), t) for t in tasks)

        def close(self):
            assert self.sent

    monkeypatch.setattr(sys.modules["akmvar.runtime.session"], "Cluster", Copying)
    small, options = akmvar.simulate(workers=300), OPTIONS | options
    remote = numbers(akmvar.decompose(small, scheduler="copies", **options))
    np.testing.assert_allclose(remote, numbers(akmvar.decompose(small, **options)), rtol=1e-9)


KILLED_AT_FLUSH = """
import itertools, os, signal, sys, akmvar
flushes = itertools.count(1)
os.fsync = lambda file: next(flushes) == 4 and os.kill(os.getpid(), signal.SIGKILL)
akmvar.decompose(sys.argv[1], checkpoint=sys.argv[2], **{options})
"""


def test_resumes_after_a_kill_while_writing(panel, expected, tmp_path):
    command = [sys.executable, "-c", KILLED_AT_FLUSH.format(options=OPTIONS), panel, tmp_path]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    saved = {path: path.stat().st_ino for path in tmp_path.glob("*.npz")}
    assert len(saved) == 2
    assert numbers(akmvar.decompose(panel, checkpoint=tmp_path, threads=2, **OPTIONS)) == expected
    assert saved == {path: path.stat().st_ino for path in saved}
    assert numbers(akmvar.decompose(panel, checkpoint=tmp_path, **OPTIONS)) == expected

    with pytest.raises(InputError, match="other settings"):
        akmvar.decompose(panel, checkpoint=tmp_path, **OPTIONS | {"seed": 4})
    frame = pq.read_table(panel).to_pandas()
    for change in ({"y": frame["y"] + (frame["firm"] == 1)}, {"female": ~frame["female"]}):
        with pytest.raises(InputError, match="other data"):
            akmvar.decompose(frame.assign(**change), checkpoint=tmp_path, **OPTIONS)
