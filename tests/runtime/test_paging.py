"""`memory` caps a run and leaves its answer alone."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import akmvar
from akmvar import AkmvarError, InputError
from akmvar.runtime import current_run, paging, parallel, session

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
    pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning"),
]
PANEL = akmvar.simulate(workers=800)
AMPLE = "1TB"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A folder to which every array of a few pages goes."""
    monkeypatch.setattr(paging, "LEAST_SPILLED", 2**14)
    monkeypatch.setattr(paging, "SHARE_IN_MEMORY", 0)
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [])
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def files_mapped(folder):
    return Path("/proc/self/maps").read_text().count(str(folder))


@pytest.mark.parametrize(
    "options",
    [{"controls": "I(age**2)", "absorb": "year", "by": "female"}, {"firm": "firm:female"}],
)
def test_the_answer_is_the_same(scratch, options):
    options |= {"draws": 32, "se": "debiased", "threads": 2}
    found = akmvar.decompose(PANEL, memory=AMPLE, scratch=scratch, **options)
    assert found.to_dict() == akmvar.decompose(PANEL, **options).to_dict()


def test_arrays_of_any_thread_go_to_nameless_files_and_outlive_the_run(scratch):
    with session(2, memory=AMPLE, scratch=scratch):
        kept = list(parallel(lambda value: np.zeros(10**5) + value, range(3)))
        grown = np.fromiter((value for value in range(10**5)), int)
        assert files_mapped(scratch) >= 4 and not os.listdir(scratch)
        assert current_run().pager.spilled > 4 * 8 * 10**5
    before, later = files_mapped(scratch), np.ones(10**5)
    assert files_mapped(scratch) == before
    assert [each.sum() for each in (*kept, later)] == [0, 10**5, 2 * 10**5, 10**5]
    assert np.array_equal(grown, np.arange(10**5))
    del kept, grown
    assert not files_mapped(scratch)


def test_a_full_disk_is_one_error_and_nothing_is_written(scratch, tmp_path):
    import resource

    limits, outputs = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / "effects"
    with session(memory=AMPLE, scratch=scratch):
        pass  # so that its kernels are saved first
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, limits[1]))
    try:
        with pytest.raises(AkmvarError, match="^The scratch folder .* is full. Name another"):
            akmvar.decompose(PANEL, memory=AMPLE, scratch=scratch, effects=outputs, threads=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == ["scratch"] and not os.listdir(scratch)


CAPPED = """
import sys, time, numpy as np, psutil
from akmvar.runtime import session
psutil.disk_partitions = lambda all: []
with session(memory="500MB", scratch=sys.argv[1]):
    arrays = [np.full(2**22, value) for value in range(20)]
    for value, array in enumerate(arrays):
        assert array.mean() == value
        time.sleep(0.05)  # reading allocates nothing, so only the watch can hand pages back
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], flush=True)
    unpaged = b"x" * 500_000_000
    for _ in range(3000):
        time.sleep(0.01), np.ones(2**20)
"""


def test_resident_memory_stays_under_the_cap_or_the_run_stops(scratch):
    done = subprocess.run([sys.executable, "-c", CAPPED, scratch], capture_output=True, text=True)
    assert 300e6 < 1024 * int(done.stdout) < 500e6
    assert "InputError: A memory of 500 MB is too little: at least" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "lots"}, "a size such as 2GB"),
        ({"memory": 0}, "a size such as 2GB"),
        ({"scratch": "."}, "only with memory"),
        ({"memory": 2, "scratch": "absent"}, "must be a folder that can be written"),
        ({"memory": "2 GiB", "scratch": "/dev/shm"}, "is itself in memory"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        akmvar.decompose(PANEL, **options)
