"""Work that is interrupted, or spread over a cluster, ends as an unbroken run in one process does."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import pytest
import statstoch as ss
import torch
from distributed import Client, LocalCluster
from statstoch.cli import main
from statstoch.kernels import backend

CONFIG = """
[equilibrium]
members = 64
[data]
runs = 48
members = 2048
duration = 0.4
validation_runs = 2
validation_members = 256
validation_duration = 0.4
[model]
hidden = 8
[training]
epochs = 12
batch = 16
members = 32
validate_every = 2
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The command that trains into a folder, and the weights of an unbroken run."""
    home = tmp_path_factory.mktemp("job")
    (home / "job.toml").write_text(CONFIG)

    def command(folder):
        return ["train", "--config", str(home / "job.toml"), "-o", str(folder / "model"), "--quiet"]

    assert main(command(home)) == 0
    return command, ss.load_model(home / "model").weights


def assert_finishes_the_same(job, folder, *flags):
    command, expected = job
    assert not (folder / "model").exists()
    assert main([*command(folder), *flags]) == 0
    torch.testing.assert_close(ss.load_model(folder / "model").weights, expected, rtol=0, atol=0)


def test_resuming_after_kill_and_ctrl_c(job, tmp_path):
    work = tmp_path / "model.work"
    for sign, stop, code in (("runs/*.npz", signal.SIGKILL, -9), ("checkpoint.safetensors", signal.SIGINT, 130)):
        command = [sys.executable, "-m", "statstoch", *job[0](tmp_path), "--threads", "1"]
        # A background job inherits an ignored SIGINT.
        with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
            while not any(work.glob(sign)) and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(stop)
        assert process.returncode == code
    stamps = {path: path.stat().st_mtime_ns for path in work.glob("runs/*.npz")}
    assert_finishes_the_same(job, tmp_path)
    assert stamps == {path: path.stat().st_mtime_ns for path in work.glob("runs/*.npz")}


def test_resuming_with_kernels_that_round_differently(job, tmp_path, request):
    chosen, others = backend.cpu.instruction_set(), backend.cpu.instruction_sets()[:-1]
    if not others:
        pytest.skip("needs two instruction sets")
    assert_finishes_the_same(job, tmp_path)
    (tmp_path / "model").unlink()
    request.addfinalizer(lambda: backend.use_instruction_set(chosen))
    backend.use_instruction_set(others[0])
    assert_finishes_the_same(job, tmp_path)


@pytest.mark.parametrize("writes", [3, 14])
def test_resuming_after_a_full_disk(job, tmp_path, monkeypatch, capsys, writes):
    remaining = iter(range(writes))

    def fsync(descriptor):
        if next(remaining, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(job[0](tmp_path)) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.partial"))
    assert_finishes_the_same(job, tmp_path)


def test_a_cache_is_not_reused_for_other_work(eq, tmp_path):
    u0 = eq.sample(8)
    for level, start in ((8.0, u0), (9.0, u0), (9.0, u0 + 1), (9.0, u0)):
        system = ss.Lorenz96(forcing=lambda t, level=level: level + t)
        assert ss.simulate(system, start, 0.1, cache_dir=tmp_path).identical(ss.simulate(system, start, 0.1))
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as connection:
        yield connection


def test_training_data_from_a_cluster(job, tmp_path, client):
    assert_finishes_the_same(job, tmp_path, "--scheduler", client.scheduler.address)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 7


@pytest.mark.filterwarnings("error")
def test_files_are_written_and_read_beside_a_client(eq, client, tmp_path):
    run = ss.simulate(eq.system, eq.ensemble(8), 0.1, executor=client)
    ss.save_statistics(run, tmp_path / "run.nc")
    ss.save_statistics(run.chunk().persist(), tmp_path / "persisted.nc")
    for name in ("run.nc", "persisted.nc"):
        assert ss.load_statistics(tmp_path / name).identical(run)


def test_one_large_ensemble_on_a_cluster_whose_worker_is_killed(eq, client, tmp_path):
    ensemble, system = (
        replace(eq, spin_up=0.5).ensemble(400_000, 0.7, dtype="float32"),
        ss.Lorenz96(forcing=lambda t: 8 + t),
    )
    victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

    def kill_after_first_shard():
        deadline = time.monotonic() + 60
        while not any(tmp_path.glob("*.npz")) and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        done_at_kill.append(len(list(tmp_path.glob("*.npz"))))

    killer = threading.Thread(target=kill_after_first_shard)
    killer.start()
    spread = ss.simulate(system, ensemble, 0.2, executor=client, cache_dir=tmp_path)
    killer.join()
    assert 0 < done_at_kill[0] < 7
    assert spread.identical(ss.simulate(system, ensemble, 0.2))
