"""A test rig as the plant for the nodes of live.toml, on an ordinary MQTT client: python rig.py HOST PORT [SECONDS]"""

import json
import math
import queue
import sys
import time
import uuid

import paho.mqtt.client as mqtt

EFFICIENCY = 0.95  # of the stores, each way
PATIENCE = float(sys.argv[3]) if len(sys.argv) > 3 else 30  # seconds
inbox, run = queue.SimpleQueue(), uuid.uuid4().hex


def collect(kind, senders):
    """One payload of this kind from each of the senders, with the controller's identifier: TEAM in the topics."""
    found, limit = {}, time.monotonic() + PATIENCE
    while missing := sorted(senders - found.keys()):
        try:
            message = inbox.get(timeout=max(limit - time.monotonic(), 0))
        except queue.Empty:
            sys.exit(f"No {kind} came from {', '.join(missing)} in {PATIENCE:g} s. Check that all nodes are running.")
        _, team, _, sender, _, received_kind = message.topic.split("/")
        if received_kind == kind and message.payload and not message.retain:  # a retained one may be of a dead node
            found[sender] = json.loads(message.payload) | {"team": team}
    return found


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = lambda _, __, message: inbox.put(message)
try:
    client.connect(sys.argv[1], int(sys.argv[2]))
except OSError as error:
    sys.exit(f"The broker was not reached: {error}")
client.loop_start()

# Any node's status lists all the nodes.
client.subscribe([("hmpc/+/-/agent-0/all/status", 0), (f"hmpc/+/{run}/+/plant/+", 0)])
status = collect("status", {"agent-0"})["agent-0"]
team, nodes = status["team"], status["nodes"]
agents = {name for name in nodes if name.startswith("agent")}

# Once a run is announced, each agent describes its inputs and outputs. "commissioned" holds nominal values.
client.publish(f"hmpc/{team}/-/plant/all/status", json.dumps({"version": 1, "run": run}), retain=True)
inputs = {name: reply["inputs"] for name, reply in collect("terminals", agents).items()}
levels = {name: zone["stored.lower"]["commissioned"][0] for name, zone in inputs.items() if "stored.lower" in zone}

print("step  load_mw  supply_mw")
for step in range(6):
    load = 0
    for name in nodes:
        measured = {}
        if name in agents:
            usual = inputs[name]["load.lower"]["commissioned"]
            factors = [1 + 0.15 * math.sin((step + stage) / 4) for stage in range(len(usual))]
            measured["load"] = [[factor * mw for mw in usual[0]] for factor in factors]
            load += sum(measured["load"][0])
        if name in levels:
            measured["stored"] = [levels[name]]
        client.publish(
            f"hmpc/{team}/{run}/plant/{name}/step", json.dumps({"version": 1, "step": step, "inputs": measured})
        )

    supply = 0
    for name, reply in collect("setpoints", agents).items():
        offers, charge, discharge = (reply["setpoints"].get(key, []) for key in ("offers", "charge", "discharge"))
        supply += sum(offers) + sum(discharge) - sum(charge)
        if name in levels:
            flows = zip(levels[name], charge, discharge, strict=True)
            levels[name] = [level + EFFICIENCY * into - out / EFFICIENCY for level, into, out in flows]
    print(f"{step:4} {load:8.1f} {supply:10.1f}")

client.publish(f"hmpc/{team}/-/plant/all/status", b"", retain=True).wait_for_publish(PATIENCE)
client.disconnect()
