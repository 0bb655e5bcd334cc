"""The broker and the nodes of a live run, as processes on this machine."""

import logging
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from hmpc._base.errors import Error
from hmpc._base.extras import require
from hmpc._base.processes import child, end, ending_with_parent
from hmpc._mqtt.connection import AUTHORITY, PASSWORD_FILE
from hmpc._mqtt.node_file import SUFFIX, PackedNodeFile

_RUNS = """
import logging, pickle, sys, hmpc
logging.basicConfig(format="%(message)s")
try:
    {}
except hmpc.Error as error:
    sys.exit(f"error: {{error}}")
"""
_NODE = _RUNS.format("hmpc.run_node(*sys.argv[1:])")
_MEMBER = _RUNS.format('hmpc.run_member(pickle.load(open(sys.argv[1], "rb")), sys.argv[2], team=sys.argv[3])')
_BROKER = "import sys; from hmpc._mqtt.broker import serve; serve(int(sys.argv[1]))"
_LOOK = 0.2  # seconds between two looks at the processes
_log = logging.getLogger("hmpc")


class LocalProcesses:
    """The processes that a controller has started. Any that is killed is started again, and none is left behind."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hmpc-", ignore_cleanup_errors=True)
        self._running: dict[str, tuple[subprocess.Popen[bytes], Callable[[], None]]] = {}
        self._preamble = ending_with_parent(self._folder.name)
        self._next_look = 0.0

    def start_broker(self, port: int = 0) -> str:
        """Start a broker, and give its URL."""
        require("live", "A broker on this machine", "amqtt")
        process = child(self._preamble + _BROKER, str(port), stdout=subprocess.PIPE)
        self._running["The broker"] = process, lambda: None
        assert process.stdout is not None
        if not (line := process.stdout.readline().strip()).isdigit():
            raise Error("The broker did not start; see its message above. Give the URL of another as broker.")
        self._running["The broker"] = process, partial(self.start_broker, int(line))  # type: ignore[assignment]
        return f"mqtt://127.0.0.1:{int(line)}"

    def start_nodes(self, files: Mapping[str, PackedNodeFile], broker: str) -> None:
        """Start those that are not yet running, each in a folder that has only its file."""
        for name in [name for name in files if name not in self._running]:
            (folder := Path(self._folder.name) / name).mkdir()
            (folder / f"{name}{SUFFIX}").write_bytes(bytes(files[name]))
            self._start(name, folder, _NODE, f"{name}{SUFFIX}", broker)

    def start_member(self, name: str, subsystem: bytes, broker: str, team: str) -> None:
        """Start the process of a pickled subsystem."""
        (folder := Path(tempfile.mkdtemp(dir=self._folder.name))).joinpath("subsystem").write_bytes(subsystem)
        self._start(name, folder, _MEMBER, "subsystem", broker, team)

    def stop(self, name: str) -> None:
        end(self._running.pop(name)[0])

    def restart_killed(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK
        for name, (process, restart) in list(self._running.items()):
            if (code := process.poll()) is not None:
                if code == 1:  # it would only fail again
                    raise Error(f"{name} has stopped with an error; see its message above.")
                _log.warning("%s was killed, and is started again.", name)
                end(process)
                restart()

    def close(self) -> None:
        for process, _ in reversed(self._running.values()):
            process.kill()
        while self._running:
            end(self._running.popitem()[1][0])
        self._folder.cleanup()

    def _start(self, name: str, folder: Path, code: str, *arguments: str) -> None:
        paths = {key: os.path.abspath(path) for key in (PASSWORD_FILE, AUTHORITY) if (path := os.environ.get(key))}
        process = child(self._preamble + code, *arguments, variables=paths, cwd=folder)
        self._running[name] = process, partial(self._start, name, folder, code, *arguments)
