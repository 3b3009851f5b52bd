import socket
import subprocess
import sys
from pathlib import Path

PROGRAM = [sys.executable, str(Path(__file__).parent / "programs" / "sharded_batches.py")]


def test_on_four_devices():
    assert (
        subprocess.run(PROGRAM, check=True, stdout=subprocess.PIPE, text=True, timeout=350).stdout.count("sharded") == 5
    )


def test_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [subprocess.Popen([*PROGRAM, port, rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        assert [process.communicate(timeout=300)[0].count("sharded") for process in processes] == [2, 2]
        assert [process.returncode for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
