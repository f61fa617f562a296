import errno
import os
import pickle
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from jaxabc.core.extras import require
from jaxabc.io import archive, atomic

ARRAYS = {"a/b": np.arange(6, dtype=np.int8).reshape(2, 3), "θ": np.float32(0.5)}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "result.npz"
    archive.write(path, "posterior", {"count": 2**40, "epsilon": np.float32("inf")}, ARRAYS)
    return path


def test_round_trip_keeps_order_dtype_and_metadata(saved):
    kind, metadata, arrays = archive.read(saved)
    assert (kind, metadata) == ("posterior", {"count": 2**40, "epsilon": np.inf})
    assert list(arrays) == list(ARRAYS)
    for name, value in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], value, strict=True)
        np.testing.assert_array_equal(np.load(saved)[name], value)


def test_every_truncation_is_named(saved):
    whole = saved.read_bytes()
    for length in range(0, len(whole), 3):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"result\.npz.*truncated"):
            archive.read(saved)


def test_a_flipped_byte_is_refused_or_harmless(saved):
    whole, good = saved.read_bytes(), archive.read(saved)
    for position in range(len(whole)):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            found = archive.read(saved)
        except ValueError as error:
            assert "result.npz" in str(error)
        else:
            np.testing.assert_equal(found, good)


def test_foreign_files_other_kinds_and_later_versions(saved, tmp_path, monkeypatch):
    np.savez(tmp_path / "numpy.npz", x=1)
    (tmp_path / "pickled").write_bytes(pickle.dumps({"x": 1}))
    for name in ("numpy.npz", "pickled"):
        with pytest.raises(ValueError, match=f"{name} is not a jaxabc file"):
            archive.read(tmp_path / name)
    with pytest.raises(ValueError, match="holds a posterior, not a checkpoint"):
        archive.read(saved, "checkpoint")
    with monkeypatch.context() as later:
        later.setattr(archive, "FORMAT_VERSION", 99)
        archive.write(saved, "posterior", {}, {})
    with pytest.raises(ValueError, match=r"result\.npz has format version 99"):
        archive.read(saved)


def test_pickled_members_are_never_loaded(saved):
    header = zipfile.ZipFile(saved).read("jaxabc.json")
    with zipfile.ZipFile(saved, "w") as file:
        file.writestr("jaxabc.json", header)
        with file.open("a/b.npy", "w") as member:
            np.save(member, np.array([{}]))
    with pytest.raises(ValueError, match="pickled objects"):
        archive.read(saved)


def test_a_full_disk_leaves_the_last_good_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.npz: No space left"):
        archive.write(saved, "posterior", {}, {"x": np.zeros(10)})
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_lock_refuses_a_second_writer_and_dies_with_its_process(saved):
    with atomic.lock(saved), pytest.raises(RuntimeError, match="Another run"), atomic.lock(saved):
        pass
    hold = (
        f"import runpy, time; lock = runpy.run_path({sys.modules['jaxabc.io.atomic'].__file__!r})"
        f"['lock']({str(saved)!r}); lock.__enter__(); print(flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", hold], stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(RuntimeError, match="Another run"), atomic.lock(saved):
                pass
        finally:
            holder.kill()
    saved.with_name(".result.npz.0123abcd.partial").write_bytes(b"PK")
    with atomic.lock(saved):
        pass
    assert list(saved.parent.iterdir()) == [saved]


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "Bio", None)
    with pytest.raises(ImportError, match=r"pip install biopython.*" + re.escape('".[bio]"')):
        require("Bio.AlignIO", "bio")
