import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from covjax.core.recurrence import by_doubling, in_turn, linear_path

SCRIPT = [sys.executable, "-m", "tests.on_devices"]


def test_several_devices_agree_with_one():
    result = subprocess.run([*SCRIPT, "4"], capture_output=True, text=True, timeout=300)
    assert "agreed on 4 devices" in result.stdout, result.stderr


def test_two_processes_agree_with_one_device():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*SCRIPT, "1", address, str(rank)], **options) for rank in range(2)]
    try:
        for process in processes:
            assert "agreed on 2 devices" in process.communicate(timeout=300)[0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("shape", [(), (37, 3)])
def test_a_gpu_gets_an_associative_scan_that_equals_the_cpus_loop(x64, shape):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=3), rng.normal(size=(37, 3)), np.asarray(rng.uniform(size=shape))
    for ours, theirs in zip(jax.jit(by_doubling)(*arguments), jax.jit(in_turn)(*arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    programs = (jax.export.export(jax.jit(linear_path), platforms=[kind])(*arguments) for kind in ("cpu", "cuda"))
    assert ["while" in program.mlir_module() for program in programs] == [True, False]
