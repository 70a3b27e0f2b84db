"""Containers, file systems with no flock, and power cuts: all as files and mocks."""

import errno
import fcntl
import os
import socket
import stat
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

import jaxiv
from jaxiv.core import files, machine
from jaxiv.storage.lock import locked

GB = 10**9
CONTAINERS = {
    "none": ("", {}, 64, 100),
    "v2, no limit": ("0::/", {"cpu.max": "max 100000", "memory.max": "max", "memory.current": GB}, 64, 100),
    "v2, with cached files": (
        "0::/",
        {
            "cpu.max": "250000 100000",
            "memory.max": 8 * GB,
            "memory.current": 7 * GB,
            "memory.stat": f"anon {2 * GB}\ninactive_file {4 * GB}\nactive_file {GB}",
        },
        3,
        6,
    ),
    "v2, limited above": (
        "0::/job/step",
        {
            "job/cpu.max": "5000 100000",
            "job/memory.max": 4 * GB,
            "job/memory.current": GB,
            "job/step/cpu.max": "800000 100000",
            "job/step/memory.max": "max",
            "job/step/memory.current": GB,
        },
        1,
        3,
    ),
    "v1, which sees only its own group": (
        "5:cpuset:/other\n4:memory:/docker/a:b\n3:cpu,cpuacct:/docker/a:b\n0::/",
        {
            "cpu/cpu.cfs_quota_us": 200_000,
            "cpu/cpu.cfs_period_us": 50_000,
            "cpu/other/cpu.cfs_quota_us": 1,
            "cpu/other/cpu.cfs_period_us": 1,
            "memory/memory.limit_in_bytes": 8 * GB,
            "memory/memory.usage_in_bytes": 5 * GB,
            "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
        },
        4,
        5,
    ),
    "v1, no limit": (
        "4:memory:/\n3:cpu:/",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/memory.usage_in_bytes": GB,
        },
        64,
        100,
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_containers_limits(name, tmp_path, monkeypatch):
    membership, contents, cores, gigabytes = CONTAINERS[name]
    for path, content in contents.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    if membership:
        (tmp_path / "membership").write_text(f"{membership}\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    assert (jaxiv.Policy("cpu", devices=1).workers(), machine.free_memory()) == (cores, gigabytes * GB)


def test_a_rename_and_a_new_folder_are_synced(tmp_path, monkeypatch):
    path, synced = tmp_path / "new" / "file", []

    def fsync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            synced.append((os.fstat(handle).st_ino, path.exists()))
            raise OSError(errno.EINVAL, "as some file systems answer")

    monkeypatch.setattr(os, "fsync", fsync)
    files.write_atomically(path, b"whole")
    assert synced == [(tmp_path.stat().st_ino, False), (path.parent.stat().st_ino, True)]
    assert path.read_bytes() == b"whole"


def test_a_folder_has_one_holder(tmp_path):
    with locked(tmp_path), pytest.raises(jaxiv.StorageError, match="in use by another"), locked(tmp_path):
        pass


@pytest.fixture(params=["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(getattr(errno, request.param), request.param)

    monkeypatch.setattr(fcntl, "flock", flock)
    for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)


def kill_a_holder(folder, host=None):
    """Leave what a killed process leaves."""
    process = subprocess.Popen([sys.executable, "-S", "-c", ""])
    process.wait()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "getpid", lambda: process.pid)
        if host:
            patch.setattr(socket, "gethostname", lambda: host)
        with locked(folder):
            (claim,) = folder.iterdir()
            content = claim.read_bytes()
    claim.write_bytes(content)
    return claim


def test_without_flock_a_living_holder_keeps_the_folder_and_a_dead_one_does_not(no_flock, tmp_path):
    kill_a_holder(tmp_path)
    refused = pytest.raises(jaxiv.StorageError, match=f"in use by process {os.getpid()} ")
    with locked(tmp_path), refused, locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_without_flock_a_requeued_job_gets_its_folder_and_another_is_told_how(
    no_flock, tmp_path, monkeypatch
):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    claim = kill_a_holder(tmp_path, "node2")
    for job, restarts in (("7", "0"), ("8", "1")):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        with pytest.raises(jaxiv.StorageError, match=f"on node2.*delete .*{claim.name}"), locked(tmp_path):
            pass
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with locked(tmp_path):
        assert not claim.exists()
