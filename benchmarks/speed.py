"""hmpc beside other solvers, on the same problems in the same run. Use an idle machine.

small    a step on small plants, beside DAQP, PIQP and OSQP
blocks   the same in four time blocks
zones    closed loops with zones, beside centralized MPC
agents   the share of the time outside the solves, with 100 small agents
study    the shipped delay study
scale    ten times the horizon, the buses and the zones
workers  two workers against one, and the critical path
mesh     cycles beside a sparse LU, on a mesh of 500 by 500
linear   a small linear plant beside do-mpc
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

from grids import parser
from speed_parts import agents, scale, small, study, workers, zones

PARTS = ["small", "blocks", "zones", "agents", "study", "scale", "workers", "mesh", "linear"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=PARTS)
    options = arguments.parse_args()
    load, parts = options.load.absolute(), set(options.parts)
    if unknown := parts - set(PARTS):
        arguments.error(f"{min(unknown)} is no part. Choose from: {', '.join(PARTS)}.")
    runs = {"small": small.small, "blocks": small.blocks, "agents": agents.agents, "study": study.study}
    runs |= {run.__name__: partial(run, load) for run in (zones.zones, scale.scale, workers.workers)}
    for part in filter(runs.__contains__, options.parts):
        runs[part]()
    for part, script in (("mesh", ["multigrid.py", "speed"]), ("linear", ["do_mpc_peer.py"])):
        if part in parts:
            sys.stdout.flush()
            subprocess.run([sys.executable, Path(__file__).with_name(script[0]), *script[1:]], check=True)


if __name__ == "__main__":
    main()
