"""Child processes of Python that see the same modules as this one."""

import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def ending_with_parent(folder: str) -> str:
    """The first lines for a child that removes this folder and ends, as soon as its standard input closes.

    That happens however the parent ends.
    """
    return f"""
import os, shutil, threading
def end_with_parent():
    os.read(0, 1)
    os.chdir({os.path.dirname(folder)!a})
    shutil.rmtree({folder!a}, ignore_errors=True)
    os._exit(0)
threading.Thread(target=end_with_parent, daemon=True).start()
"""


def child(code: str, *arguments: str, variables: Mapping[str, str] = {}, **options: Any) -> "subprocess.Popen[bytes]":
    """A process that runs `code`, with one thread for its algebra.

    Unlike with multiprocessing, the user's script is not run again. In a session of its own it misses Ctrl-C, which
    is the parent's to handle. By default it prints to standard error.
    """
    path = f"import sys; sys.path[:] = {list(map(os.path.abspath, sys.path))!a}\n"
    options = {"stdin": subprocess.PIPE, "stdout": 2, "start_new_session": True} | options
    environment = {**os.environ, **dict.fromkeys(_ONE_THREAD, "1"), **variables}
    return subprocess.Popen([sys.executable, "-P", "-c", path + code, *arguments], env=environment, **options)


def end(process: "subprocess.Popen[bytes]") -> None:
    """Kill a child, and close its pipes."""
    process.kill()
    try:
        with process:
            pass
    except OSError:  # something was still to be written to it
        process.wait()
