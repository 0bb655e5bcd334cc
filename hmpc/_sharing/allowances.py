"""The arithmetic of allowances. Arrays end in the axes of rows and stages.

Between steps an allowance is kept as its deviation from the equal share. So a new last stage starts with equal shares,
and all allowances follow at once when a limit changes.
"""

from collections.abc import Sequence

import numpy as np

from hmpc._base.arrays import Floats


def shifted(deviations: Floats) -> Floats:
    """The deviations one step later."""
    later = np.zeros(deviations.shape)
    later[..., :-1] = deviations[..., 1:]
    return later


def divided(capacity: Floats, levels: Sequence[Floats], members: Floats) -> list[Floats]:
    """The children's parts of a capacity, after each of some rising levels and then after an equal part of the rest.

    All get the first level, and the same share of each further rise as far as there is enough.
    """
    parts = [levels[0]]
    for level in levels[1:]:
        spare = np.maximum(capacity - parts[-1].sum(axis=0), 0)
        parts.append(parts[-1] + _part(np.maximum(level - parts[-1], 0), spare))
    spare = np.maximum(capacity - parts[-1].sum(axis=0), 0)
    return [*parts, parts[-1] + spare * (members / np.maximum(members.sum(axis=0), 1))[..., None]]


def priorities(need: Floats, idle: Floats) -> tuple[list[Floats], list[Floats]]:
    """The levels of an allowance in the order in which they are filled, and those of a planned part.

    In the present stage a child's need comes first. In later ones its idle usage does, as a promise to use less than
    that depends on a state which may not come about.
    """
    least, most, second = np.minimum(need, idle), np.maximum(need, idle), idle.copy()
    second[..., 0] = need[..., 0]
    return [least, second, most], [least, need, most]


def carried(deviations: Floats, rise: Floats, kept: Floats) -> Floats:
    """Deviations after members have joined or left. They `rise`, and of any above 0 only a share is `kept`."""
    risen = deviations + rise
    return np.where(risen > 0, kept * risen, risen)


def grants(capacity: Floats, counted: Floats, levels: Sequence[Floats]) -> Floats:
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
