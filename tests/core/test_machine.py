import ctypes
import os
import sys
import types

import pytest

from jaxabc.core import machine

UNIFIED = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
SEPARATE = (
    "31 25 0:27 {0} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
    "32 25 0:28 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 25 0:29 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
)
SLURM_2 = {
    "job/memory.max": "4000",
    "job/cpu.max": "250000 100000",
    "job/step/memory.max": "max",
    "job/step/cpu.max": "max 100000",
    "job/step/task/memory.max": "9000",
    "other/memory.max": "1",
}
SLURM_1 = {
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "memory/job/memory.limit_in_bytes": "4000",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/own/cpu.cfs_quota_us": "300000",
    "cpu,cpuacct/own/cpu.cfs_period_us": "100000",
}
DOCKER_1 = {name.replace("/job", "").replace("/own", ""): x for name, x in SLURM_1.items()}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        ("0::/job/step/task", UNIFIED, SLURM_2),
        ("0::/job/step/task", "", SLURM_2),
        ("0::/", UNIFIED, {"memory.max": "4000", "cpu.max": "300000 100000"}),
        (
            "5:cpuset:/x\n4:memory:/job/step\n3:cpu,cpuacct:/own\n0::/",
            SEPARATE.format("/"),
            SLURM_1,
        ),
        ("4:memory:/docker/a\n3:cpu,cpuacct:/docker/a", SEPARATE.format("/docker/a"), DOCKER_1),
    ],
    ids=["slurm 2", "no mountinfo", "docker 2", "slurm 1", "docker 1"],
)
def test_the_tightest_limit_of_the_group_and_its_ancestors_holds(root, groups, mounts, files):
    root("proc/self/cgroup", groups)
    root("proc/self/mountinfo", mounts)
    for name, text in files.items():
        root(f"sys/fs/cgroup/{name}", text)
    assert (machine.host_memory_bytes(), machine.cpu_cores()) == (4000, 3)


def test_without_sysconf_the_memory_is_asked_for_and_never_guessed(root, monkeypatch):
    def status(words):
        words[1] = 2**37
        return words[0] == ctypes.sizeof(words)

    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.delattr(ctypes, "windll", raising=False)
    assert (machine.host_memory_bytes(), machine.cpu_cores()) == (sys.maxsize, 64)
    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert machine.host_memory_bytes() == 2**37
    root("proc/meminfo", "MemTotal:       1000 kB\nMemFree:  5 kB")
    assert machine.host_memory_bytes() == 1_024_000
