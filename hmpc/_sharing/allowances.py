"""The arithmetic of allowances. Arrays end in the axes of rows and stages.

Between steps an allowance is kept as its deviation from the equal share. So a new last stage starts with equal shares,
and all allowances follow at once when a limit changes or a member joins.
"""

import numpy as np

from hmpc._base.arrays import Floats


def shifted(deviations: Floats) -> Floats:
    """The deviations one step later."""
    later = np.zeros(deviations.shape)
    later[..., :-1] = deviations[..., 1:]
    return later


def targets(capacity: Floats, need: Floats, idle: Floats, members: Floats) -> tuple[Floats, Floats, Floats]:
    """Three rising levels of allowance for each child: its need, a margin for its idle usage, and an equal part."""
    spare, margin = np.maximum(capacity - need.sum(axis=0), 0), np.maximum(idle - need, 0)
    margin = _part(margin, spare)
    rest = (spare - margin.sum(axis=0)) * (members / np.maximum(members.sum(axis=0), 1))[..., None]
    return need, need + margin, need + margin + rest


def grants(capacity: Floats, counted: Floats, levels: tuple[Floats, ...]) -> Floats:
    """The allowances nearest to the last level that cannot overload, whichever of them arrive.

    `counted` is the most that each child may be using. A rise comes only out of what none of them may be using. This is
    the demarcation protocol of Barbará and Garcia-Molina (1994).
    """
    granted, room = np.minimum(levels[-1], counted), np.maximum(capacity - counted.sum(axis=0), 0)
    for level in levels:
        rise = _part(np.maximum(level - granted, 0), room)
        granted, room = granted + rise, np.maximum(room - rise.sum(axis=0), 0)
    return granted


def _part(wanted: Floats, available: Floats) -> Floats:
    """The same share of what each child wants, as far as there is enough."""
    total = wanted.sum(axis=0)
    return wanted * np.divide(available, total, out=np.ones(total.shape), where=total > available)
