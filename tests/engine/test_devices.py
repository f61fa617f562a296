import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.engine.on_devices import results

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-m", "tests.engine.on_devices"]


def assert_same_as_on_one_device(path):
    with np.load(path) as found:
        assert found.files
        for case in found.files:
            expected = results(case.split()[0], 1, path.parent / "alone")
            np.testing.assert_allclose(found[case], expected, rtol=1e-4, atol=1e-5, err_msg=case)


@pytest.mark.parametrize(
    ("names", "counts"),
    [
        ("rejection,lanes", "8"),
        pytest.param("rejection,population,moves,mcmc,sis,sweep", "2,8", marks=pytest.mark.slow),
    ],
)
def test_a_key_gives_the_same_result_on_any_number_of_devices(tmp_path, names, counts):
    subprocess.run([*COMMAND, tmp_path / "found.npz", names, counts], cwd=ROOT, check=True)
    assert_same_as_on_one_device(tmp_path / "found.npz")


@pytest.mark.slow
def test_two_processes_give_the_same_result_and_stop_together(tmp_path):
    """They run in a network namespace that has only loopback."""
    isolated = ["unshare", "--net", "--uts"]
    if (
        not all(map(shutil.which, ["unshare", "ip"]))
        or subprocess.run([*isolated, "true"]).returncode
    ):
        pytest.skip("cannot make a network namespace")
    names = "rejection,population,moves,mcmc,sis,sweep"
    first, second = (
        shlex.join([*COMMAND, str(tmp_path / f"{rank}.npz"), names, "2", str(rank)])
        for rank in (0, 1)
    )
    script = f"hostname localhost && ip link set lo up || exit 1; {first} & {second} && wait $!"
    subprocess.run([*isolated, "sh", "-c", script], cwd=ROOT, check=True, timeout=1800)
    assert np.load(tmp_path / "0.npy") == np.load(tmp_path / "1.npy") > 0
    for rank in (0, 1):
        assert_same_as_on_one_device(tmp_path / f"{rank}.npz")
