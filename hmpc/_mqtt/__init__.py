"""Runs the same nodes as real processes: on the wall clock, and with an MQTT broker for a post."""

from hmpc._base.extras import require

require("live", "Running nodes live", "paho")
