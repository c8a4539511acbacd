"""Runs programs as a user would."""

import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(*arguments, status=0):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=400)
    assert done.returncode == status, done.stdout[-2000:] + done.stderr[-6000:]
    return done.stdout + done.stderr


def torchrun(*arguments):
    """Two ranks on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = "--master-addr=127.0.0.1", f"--master-port={port}"
    return python("-m", "torch.distributed.run", "--nproc-per-node=2", *address, *arguments)
