import pytest


@pytest.fixture(scope="session")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {
        # By default, Dask tries a dead worker for 30 seconds before it asks another.
        "distributed.comm.timeouts.connect": "3s",
        # This long after one death, Dask closes a worker for good if it is again restarting.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        pytest.importorskip("dask").config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
    ):
        yield cluster
