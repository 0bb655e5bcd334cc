"""Live runs: the same nodes as real processes, with an MQTT broker as their transport."""

from hmpc._base.extras import require

require("live", "Running nodes live", "paho")
