"""The command line and the services, as real processes on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent


def flowrec(*arguments, code=0, **options):
    done = subprocess.run(
        [BIN / "flowrec", *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
    return done


def start(program, *arguments, log, **options):
    with log.open("w") as file:
        command = [BIN / program, *map(str, arguments)]
        return subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT, start_new_session=True, **options)


def stop(process):
    family = descendants(process)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    for child in family:
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.wait()


def descendants(process):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process.pid).children(recursive=True)
    return []


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return outcome


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def answers(url, method="GET"):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(urllib.request.Request(url, method=method), timeout=5):
        return True
    return False
