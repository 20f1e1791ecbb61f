import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import ltvjax as ltv
from tests.helpers import approx


def test_two_processes_with_two_devices_each_equal_one_device():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    command = [sys.executable, Path(__file__).with_name("on_devices.py"), address, "2"]
    workers = [subprocess.Popen([*command, k], stdout=subprocess.PIPE) for k in "01"]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    rates = 2 * np.arange(1.0, 9)
    for worker, output in zip(workers, outputs, strict=True):
        assert worker.returncode == 0
        found = json.loads(output.splitlines()[-1])
        assert found["devices"] == 4
        alone = ltv.reduce(ltv.examples.example1(), 1).error
        assert found["error"] == approx(alone, rel=1e-9)
        exact = np.sqrt(1 / rates + np.expm1(-rates) / rates**2)
        np.testing.assert_allclose(found["norms"], exact, rtol=1e-7)
