"""Against a real Dask cluster, which these tests start on loopback."""

import os
import signal
import socket
from pathlib import Path

import pytest

from tests.support import counts, names_in, shell, write_image

distributed = pytest.importorskip("distributed")


class KilledAtFirstTask(distributed.WorkerPlugin):
    """Kills the first worker to finish a task, before the scheduler has heard of it."""

    name = "killer"

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if start == "executing":
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("inputs", ["a.fits b.fits c.fits bad.fits", "cube.fits"])
def test_a_cluster_that_loses_a_worker_gives_the_local_bytes(command, folder, client, inputs):
    for seed, name in enumerate("abc"):
        write_image(f"{name}.fits", counts(seed=seed))
    write_image("cube.fits", counts((8, 400, 400)))
    Path("bad.fits").write_text("damaged")
    options = inputs + " --background 0.1 --output-dir {0} --flux-csv {0}/{{stem}}.csv"
    local = command(options.format("local"))
    client.register_plugin(KilledAtFirstTask(folder / "killed"))
    remote = command(options.format("remote"), "--scheduler", client.scheduler.address)
    assert Path("killed").exists()
    assert remote.status == local.status == ("bad" in inputs)
    assert names_in("remote") == names_in("local") != []
    for name in names_in("local"):
        assert Path("remote", name).read_bytes() == Path("local", name).read_bytes()


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "tcp://127.0.0.1:{}x"])
def test_an_unreachable_scheduler(folder, form):
    write_image("in.fits")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = form.format(reserved.getsockname()[1])
        run = shell(f"poisson-denoise in.fits --scheduler {address}")
    run.fails(f"cannot reach a Dask scheduler at {address}")
    assert (len(run.stderr.splitlines()), names_in()) == (1, ["in.fits"])
