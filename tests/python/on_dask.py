"""Run by test_failures.py, in a new network namespace: a Dask cluster of two local workers."""

import fcntl
import logging
import os
import socket
import struct


def start_loopback():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # Set its flags to up.


def main():
    start_loopback()
    from distributed import Client, LocalCluster

    import jaxabc
    from tests.python import normal
    from tests.python.test_failures import assert_crashes_are_invalid

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        model = jaxabc.Model.from_python(
            normal.PRIOR,
            normal.simulate,
            normal.summary,
            record=lambda _: {"process": os.getppid()},
            executor=client.get_executor(),
        )
        fit = jaxabc.rejection(normal.KEY, model, normal.OBSERVED, epsilon=0.1, num_samples=300)
        normal.assert_near_the_truth(fit, 0.1)
        assert set(fit.samples["process"].tolist()) == set(client.run(os.getpid).values())
        assert_crashes_are_invalid(client)


if __name__ == "__main__":
    main()
