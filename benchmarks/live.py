"""Live runs, on a Mosquitto of its own on loopback. Use an idle machine.

transport  what the links add to a round of two agents, beside a bare round trip on the same broker
replay     a live run's mean decision time, beside that of its replay in the simulator
equal      the largest difference of a live setpoint from the simulated one
many       a run with 20 nodes
memory     the memory of each process over 1,000 steps
"""

import argparse
import multiprocessing
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

import sim

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from brokers import Mosquitto  # noqa: E402

GRID, FREQUENCY = ROOT / "examples" / "live.toml", ROOT / "examples" / "frequency.toml"
EXACT = {"control.order": "red_black", "control.tolerance": 0, "control.actuation": "instant"}
TWO = EXACT | {"control.zones": 2, "control.supervisor": "none"}


def client(port: int, topic: str) -> mqtt.Client:
    own = mqtt.Client(CallbackAPIVersion.VERSION2)
    own.connect("127.0.0.1", port)
    own.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    own.subscribe(topic)
    return own


def echo(port: int) -> None:
    own = client(port, "ping")
    own.on_message = lambda _, __, message: own.publish("pong", message.payload)
    own.loop_forever()


def bare_round_trip(port: int, size: int, work: float) -> float:
    """Between two processes that do nothing else. As agents do, the first lets some time pass before each."""
    other, own, heard, times = multiprocessing.Process(target=echo, args=[port]), client(port, "pong"), [], []
    own.on_message = lambda *details: heard.append(time.perf_counter())
    other.start()
    time.sleep(3)
    for _ in range(1000):
        time.sleep(work)
        began = time.perf_counter()
        own.publish("ping", bytes(size))
        while not heard:
            own.loop()
        times.append(heard.pop() - began)
    other.kill()
    other.join()
    return statistics.fmean(times)


def transport(broker: Mosquitto, folder: Path) -> None:
    """In a round, each of two agents solves once and sends its offer. The simulation does the same without a post."""
    changes = TWO | {"control.budget": 200, "control.horizon": 4, "run.steps": 10}
    result = sim.run(GRID, changes, live={"broker": broker.url}, log_messages=True)
    size = int(result.messages.query("kind == 'offer'").bytes.median())
    whole, work = result.summary["decision_seconds"] / 200, sum(result.summary["solve_seconds"].values())
    alone, bare = sim.run(GRID, changes).summary["step_seconds"] / 200, bare_round_trip(broker.port, size, work / 2)
    print(f"A bare round trip of {size} bytes takes {1e3 * bare:.2f} ms, and a live round {1e3 * whole:.2f} ms.")
    for name, own in (("the agents' own work in it", work), ("a simulated round in one process", alone)):
        print(f"Beyond {name}, {1e3 * own:.2f} ms, that is {(whole - own) / bare:.1f} bare round trips.")


def replay(broker: Mosquitto, folder: Path) -> None:
    slow = {
        "network.delay": "20ms",
        "network.jitter": "10ms",
        "network.solve_time": "5ms",
        "network.supervisor": "same",
    }
    runs = {
        "3 zones, zonal supervisor": (GRID, {}),
        "3 zones, time supervisor": (GRID, {"control.supervisor": "time"}),
        "2 zones, no supervisor": (GRID, TWO),
        "case73, running free": (ROOT / "examples" / "grid.toml", slow | {"network.loss": 0, "run.steps": 12}),
        "3 zones, 20 ms and 5% loss added": (GRID, slow | {"network.loss": 0.05, "run.steps": 12}),
        "frequency plant, 10 ms added": (FREQUENCY, {}),
    }
    for number, (name, (file, changes)) in enumerate(runs.items()):
        for kind, live in (("Mosquitto", {"broker": broker.url}), ("own broker", True)):
            out = folder / f"{number} {kind}"
            real = sim.run(file, changes, live=live, out=out, report=False).summary["decision_seconds"]
            told = sim.run(file, changes, replay=out).summary["decision_seconds"]
            print(
                f"{name:34} {kind:10} live {1e3 * real:6.1f} ms, replayed {1e3 * told:6.1f} ms, {told / real - 1:+.0%}"
            )


def equal(broker: Mosquitto, folder: Path) -> None:
    grid = ROOT / "examples" / "grid.toml"
    calm = EXACT | {"network.delay": "1ms", "network.jitter": 0, "network.loss": 0, "run.steps": 12}
    runs = {f"case73, {own}": (grid, calm | {"control.supervisor": own}) for own in ("time", "zonal", "none")}
    for name, (file, changes) in (runs | {"frequency": (FREQUENCY, EXACT)}).items():
        results = sim.run(file, changes, live={"broker": broker.url}), sim.run(file, changes)
        ours, theirs = (own.devices.get("setpoint_mw", own.steps.filter(regex=r"^u\d")).to_numpy() for own in results)
        print(f"{name:14} {np.abs(ours - theirs).max() / np.ptp(theirs):.1e} of the range")


def many(broker: Mosquitto, folder: Path) -> None:
    changes = EXACT | {"plant.case": "pglib:case300_ieee", "plant.fleet": 30, "control.zones": 19, "run.steps": 12}
    for kind, live in (("Mosquitto", {"broker": broker.url}), ("own broker", True)):
        summary, simulated = sim.run(GRID, changes, live=live).summary, sim.run(GRID, changes).summary
        print(
            f"{len(summary['solve_seconds'])} nodes, {kind}: {summary['decision_seconds']:.2f} s a decision, "
            f"{summary['messages_lost']} lost, absent {summary['absent_steps']}, "
            f"cost {summary['cost'] / simulated['cost'] - 1:+.0e} against the simulation"
        )


def memory(broker: Mosquitto, folder: Path) -> None:
    own, sizes = psutil.Process(), {}

    def look(name: str, done: int, total: int) -> None:
        if done in (100, 500, 1000):
            started = [child for child in own.children() if child.pid != broker.process.pid]
            sizes[done] = [process.memory_info().rss / 2**20 for process in (own, *started)]

    changes = {"run.steps": 1000, "control.budget": 3, "control.horizon": 6}
    sim.run(GRID, changes, live=True, out=folder / "long", report=False, progress=look)
    print("MiB of the plant, the broker, three agents and the supervisor")
    for done, row in sizes.items():
        print(f"after {done:4} steps", *(f"{size:6.1f}" for size in row))


def main() -> None:
    parts = {part.__name__: part for part in (transport, replay, equal, many, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    if unknown := set(names) - set(parts):
        parser.error(f"{min(unknown)} is no part. Choose from: {', '.join(parts)}.")
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        for name in names:
            parts[name](broker, Path(folder))


if __name__ == "__main__":
    main()
