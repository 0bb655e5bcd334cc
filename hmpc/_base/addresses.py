"""Who a message is from or for. Agents count up from 0, and supervisors down from -1."""

SUPERVISOR = -1  # the one at the top
