import pytest
from optional import collecting_with
from waiting import eventually

pytest_pycollect_makemodule = collecting_with("distributed")


@pytest.fixture(scope="session")
def shared():
    """For tests that harm no process. One worker has two threads."""
    from cluster.harness import Cluster

    with Cluster(1) as cluster:
        cluster.workers.append(cluster.add(threads=2))
        yield cluster


@pytest.fixture
def client(shared):
    yield shared.client
    assert not shared.leftovers(seconds=10)
    assert not shared.client.futures
    assert not shared.client.who_has()
    assert shared.client.submit(abs, -1, pure=False).result() == 1
    # Dask releases that probe in the background, and the next test may end at once.
    eventually(lambda: not shared.client.who_has(), seconds=10)


@pytest.fixture(scope="session")
def expendable():
    from cluster.harness import Cluster

    with Cluster(2) as cluster:
        yield cluster


@pytest.fixture
def cluster(expendable):
    """Two workers, for tests that harm them. Only what an earlier test has touched is replaced."""
    from cluster.problems import shares

    expendable.mend(workers=2)
    shares(expendable)  # forgets the calls of earlier tests
    return expendable


@pytest.fixture
def impatient():
    """A worker counts as frozen after 1.5 s, and the cluster as lost after 3 s."""
    import dask.config

    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        yield
