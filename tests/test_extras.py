"""Without its extras, hmpc still imports whole, and says what to install."""

import subprocess
import sys

PROGRAM = """
import pydoc, sys
sys.modules.update(dict.fromkeys(["amqtt", "msgspec", "paho", "pandapower", "pypsa"]))
from hmpc import *
import hmpc, plants, sim

assert all(map(pydoc.render_doc, (hmpc, plants, sim)))
model = LinearModel([[1.0]], [[1.0]], Q=[[1.0]], R=[[1.0]])
assert Controller(model).step([1.0]).converged
grids = [{"plant": {"kind": "grid", "case": name}} for name in ("net.json", "net.nc")]
for call, argument in [(LiveController, model), *((sim.check, own) for own in grids)]:
    try:
        call(argument)
    except Error as error:
        print(error)
"""


def test_missing_extras_are_named_when_they_are_needed(tmp_path):
    (tmp_path / "net.json").write_text('{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}')
    (tmp_path / "net.nc").write_bytes(b"CDF")
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line, extra in zip(done.stdout.splitlines(), ["live", "pandapower", "pypsa"], strict=True):
        assert "pip install" in line
        assert f"[{extra}]" in line
