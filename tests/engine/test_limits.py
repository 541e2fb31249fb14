"""Limits on cores and memory, read from files laid out as Linux does."""

import numpy as np
import pytest

from jaxekf.engine.host import limits

GROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4096\n",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:memory:/job\n3:cpu,cpuacct:/docker/hidden\n1:name=systemd:/",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "4096\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    },
}


@pytest.mark.parametrize("version", GROUPS)
def test_limits_of_a_container_or_a_job(tmp_path, monkeypatch, version):
    monkeypatch.setattr("os.environ", {})
    assert (limits.on_cores(tmp_path), limits.on_memory(tmp_path)) == (np.inf, np.inf)
    for name, text in GROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.on_cores(tmp_path), limits.on_memory(tmp_path)) == (3, 4096)
    monkeypatch.setattr("os.environ", {"SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_CPU": "100"})
    assert (limits.on_cores(tmp_path), limits.on_memory(tmp_path / "none")) == (2, 200 * 2**20)
