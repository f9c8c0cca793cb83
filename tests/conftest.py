import gc
import json
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from akmvar.models.sparse import least_squares
from akmvar_solvers import normal


@pytest.fixture(scope="session", autouse=True)
def lean_process():
    """Test processes fill the cores, so BLAS's threads would only wait for each other.
    Compiling makes many objects, and each collection would visit every imported one."""
    gc.freeze()
    gc.set_threshold(50_000)
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets, which the project does not ship."""
    folder = os.environ.get("AKMVAR_REFERENCE_DATA")
    if not folder:
        pytest.skip("AKMVAR_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(params=["whole", "eliminated", "iterative"])
def route(request, monkeypatch):
    """Send a small design down each of the routes that large ones take."""
    if request.param != "whole":
        monkeypatch.setattr(normal, "_GROUP", 2)
    if request.param == "iterative":
        monkeypatch.setattr(least_squares, "LARGEST_INVERSE", {True: 2, False: 2})
    return request.param


@pytest.fixture
def small_batches(monkeypatch):
    """Data frames are read 400 rows at a time, so that matches span batches."""
    monkeypatch.setattr("akmvar.io.frames.BATCH_ROWS", 400)


@pytest.fixture
def record():
    """A decomposition with controls, groups, a projection and a second outcome."""
    return json.loads((Path(__file__).parent / "report/format_1/decompose.json").read_text())
