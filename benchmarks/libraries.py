"""Networks of other libraries, beside those libraries' own solutions.

pandapower  one stage of each bundled network of up to 1,500 buses, beside rundcopp, also with tighter lines
pypsa       plans beside optimize(), and closed loops beside the rolling horizon, with their times
"""

import argparse
import copy
import inspect
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import hmpc
import sim

sys.path.append(str(Path(__file__).parents[1] / "tests"))
VARIANTS = {
    "create_cigre_network_mv": [["pv_wind"], ["all"]],
    "mv_oberrhein": [["generation"], ["load", 0.98, 1.0, True]],
    "ieee_european_lv_asymmetric": [["off_peak_1"], ["off_peak_1440"]],
    "create_synthetic_voltage_control_lv_network": [[own] for own in ("rural_2", "village_1", "village_2", "suburb_1")],
}


def bundled() -> Iterator[tuple[str, Any]]:
    import pandapower
    import pandapower.networks

    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        for arguments in [[], *VARIANTS.get(name, [])] if make.__module__.startswith("pandapower.networks") else []:
            try:
                net = make(*arguments)
            except Exception:  # it is a helper, and no network
                continue
            if isinstance(net, pandapower.pandapowerNet) and 0 < len(net.bus) <= 1500:
                yield " ".join([name, *map(str, arguments)]), net


def solved(net: Any) -> Any:
    import pandapower

    with suppress(Exception):
        pandapower.rundcopp(net := copy.deepcopy(net))
        return net
    return None


def tightened(net: Any, done: Any) -> tuple[Any, Any] | None:
    """With the limit of one to three busy lines below their flow, if rundcopp then converges and they bind."""
    lines, flows = net.line, done.res_line.p_from_mw.abs().fillna(0)
    rating = np.sqrt(3) * net.bus.vn_kv[lines.from_bus].to_numpy() * lines.max_i_ka * lines.df * lines.parallel
    busiest = flows[flows > 1e-6].nlargest(12).index
    for chosen, share in [(busiest[:3], 0.9), *(([own], 0.9) for own in busiest)]:
        tight = copy.deepcopy(net)
        tight.line.loc[chosen, "max_loading_percent"] = 100 * share * flows[chosen] / rating[chosen]
        if (again := solved(tight)) is None:
            continue
        if np.isclose(again.res_line.p_from_mw.abs()[chosen], share * flows[chosen], rtol=1e-4).any():
            return tight, again
    return None


def pandapower() -> None:
    def difference(net: Any, done: Any) -> float:
        cost = sim.plan({"plant": {"kind": "grid", "case": net}, "control": {"horizon": 1}})["cost"]
        return abs(cost - done.res_cost) / max(abs(done.res_cost), 1e-9)

    usual, congested = [], []
    for name, net in bundled():
        if (done := solved(net)) is None:
            print(f"{name:55} rundcopp does not converge")
            continue
        try:
            usual.append(difference(net, done))
        except hmpc.InputError as error:
            print(f"{name:55} refused: {error}")
            continue
        if tight := tightened(net, done):
            congested.append(difference(*tight))
        print(f"{name:55} {usual[-1]:.0e}" + (f", with lines that bind {congested[-1]:.0e}" if tight else ""))
    print(f"{len(usual)} networks differ by {max(usual):.1e}, and {len(congested)} tightened by {max(congested):.1e}")


def pypsa() -> None:
    import networks

    for make in (networks.batteries, networks.sectors, networks.coarse):
        differences = []
        for seed in range(10, 15):
            network = make(seed, buses=12)
            if network.optimize(**networks.QUIET)[0] == "ok":
                cost = sim.plan({"plant": {"kind": "grid", "case": network}})["cost"]
                differences.append(abs(cost / network.objective - 1))
        print(f"{make.__name__:10} {len(differences)} plans differ by {max(differences):.1e} at most")
    for buses, costs in ((6, "quadratic"), (6, "linear"), (30, "linear")):
        network = networks.smooth(buses=buses)
        if costs == "linear":  # PyPSA is faster then, but the optimum need not be unique
            network.generators["marginal_cost_quadratic"] = 0.0
        began = time.perf_counter()
        result = sim.run({"plant": {"kind": "grid", "case": network}, "run": {"steps": 48}})
        middle = time.perf_counter()
        network.optimize.optimize_with_rolling_horizon(horizon=24, overlap=23, **networks.QUIET)
        ours, theirs = middle - began, time.perf_counter() - middle
        power = result.devices.pivot(index="step", columns="id", values="power_mw")[network.generators.index]
        apart = np.abs(power.to_numpy() - network.generators_t.p[network.generators.index].to_numpy()).max()
        print(f"{buses} buses, {costs}: {ours:.2f} s, {theirs / ours:.0f} times as fast, and {apart:.0e} MW apart")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pandapower, pypsa)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    parts[parser.parse_args().part]()
