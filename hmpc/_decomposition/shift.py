"""The shift, which moves an agent's plan and the terms of its coupling variables one stage on, as a warm start.

The terms move as they are, because rebuilding them from an unconverged plan would be unstable. Only those without a
successor, as between two time blocks, are rebuilt. Other agents send what is needed of their plans when they act.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import record
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._problem.indexing import columns
from hmpc._problem.problem import Labels, Point, Vectors


@record("Shift")
@dataclass(frozen=True, eq=False)
class Shift:
    """One agent's shift, as a table of indices.

    Its entries are `x`, `y` and `z` of its plan, and then its neighbours' values and prices. The indices point into a
    pool: its entries, then 0 and NaN, then what each other agent sends.
    """

    share: Share
    source: Ints  # in the pool: of each new entry, and then of each column of `pricing`
    substitute: Ints  # the same, for when the source was not sent
    rebuilt: Ints  # its coupling variables that have no successor
    pricing: Sparse  # gives their prices
    incoming: dict[int, int]  # how many entries each of the others sends
    outgoing: dict[int, Ints] = field(default_factory=dict)  # its entries that each of the others needs
    blend: Floats | None = None  # with long stages: the weights of each substitute and of each source

    @property
    def sends_terms(self) -> bool:
        planned = 2 * len(self.share.variables) + len(self.share.rows)
        return any(needed.max() >= planned for needed in self.outgoing.values())

    def to_send(self, plan: Point, held: Floats | None) -> dict[int, Floats]:
        """What to send, by receiver."""
        entries = self._entries(plan, held) if self.outgoing else np.zeros(0)
        return {other: entries[needed] for other, needed in self.outgoing.items()}

    def __call__(
        self, plan: Point, held: Floats | None, received: Mapping[int, Floats], vectors: Vectors
    ) -> tuple[Point, Floats]:
        """The agent's plan and its neighbours' terms, one stage on."""
        sent = (
            received[other] if other in received else np.full(count, np.nan) for other, count in self.incoming.items()
        )
        pool = np.concatenate([self._entries(plan, held), [0.0, np.nan], *sent])
        new = pool[self.source]
        new = np.where(np.isnan(new), pool[self.substitute], new if self.blend is None else self._blended(pool, new))
        sizes = 0, len(vectors.q), len(vectors.lower), len(vectors.q), 2 * len(self.share.ends), len(new)
        x, y, z, terms, priced = (new[start:stop] for start, stop in pairwise(accumulate(sizes)))
        point, terms, prices = Point(x, y, z).clipped(vectors), terms.reshape(2, -1), self.pricing @ priced
        terms[0, self.rebuilt] = point.x[self.share.ends[self.rebuilt]]
        terms[1, self.rebuilt] = np.where(np.isnan(prices), terms[1, self.rebuilt], prices)
        return point, terms

    def _blended(self, pool: Floats, following: Floats) -> Floats:
        assert self.blend is not None
        return np.where(self.blend[0] > 0, self.blend[0] * pool[self.substitute], 0.0) + self.blend[1] * following

    def _entries(self, plan: Point, held: Floats | None) -> Floats:
        terms = np.zeros(2 * len(self.share.ends)) if held is None else held.ravel()
        return np.concatenate([plan.x, plan.y, plan.z, terms])


def shifts(decomposition: Decomposition) -> list[Shift]:
    """Each agent's shift. All entries of all agents are numbered like one agent's, as if it had the whole problem."""
    (variable_labels, row_labels), prices = decomposition.labels(), decomposition.price_matrix()
    size, rows, ends = len(variable_labels), len(row_labels), len(decomposition.peer)
    starts = np.cumsum([0, size, rows, size, ends])
    continued, successor = _continuations(variable_labels, decomposition)

    def numbered(variables: Ints, rows: Ints, ends: Ints) -> Ints:
        parts = variables, rows, variables, ends, ends
        return np.concatenate([start + part for start, part in zip(starts, parts, strict=True)])

    later = numbered(variable_labels.following[0], row_labels.following[0], successor)
    blend = _blend(variable_labels, row_labels, decomposition.variable, continued)
    tracks = variable_labels.track.max() + 1, row_labels.track.max(initial=0) + 1
    track = np.concatenate([variable_labels.track, tracks[0] + row_labels.track, sum(tracks) + variable_labels.track])
    stage = np.concatenate([variable_labels.stage, row_labels.stage, variable_labels.stage])
    spans = [np.arange(span.start, span.stop) for span in decomposition.spans]
    entries = [
        numbered(share.variables, share.rows, span) for share, span in zip(decomposition.shares, spans, strict=True)
    ]
    owner, position, local = np.full((3, len(later)), -1)
    for share, numbers in zip(decomposition.shares, entries, strict=True):
        owned = np.flatnonzero(~_copies(share, len(share.variables), len(share.rows), len(numbers)))
        owner[numbers[owned]], position[numbers[owned]] = share.agent, owned

    result, needs = [], []
    for share, span, numbers in zip(decomposition.shares, spans, entries, strict=True):
        rebuilt, new = np.flatnonzero(~continued[span]), numbered(*share.sight, span)
        pricing = prices[span[rebuilt]]
        priced = np.unique(pricing.indices)
        wanted = later[present := np.concatenate([new, priced])]
        local[numbers] = np.arange(len(numbers))
        source, substitute = local[wanted], np.concatenate([local[new], np.full(len(priced), len(numbers) + 1)])
        # A copy is only the origin of the next solve, unless its terms are rebuilt. It is not worth a message.
        optional = _copies(share, len(share.sight[0]), len(share.sight[1]), len(wanted))
        optional[share.ends[rebuilt]] = False
        source = np.where(optional & (source < 0), substitute, source)
        if (ahead := substitute < 0).any():
            substitute[ahead] = _last_of_track(
                track, stage, numbers[numbers < len(track)], new[ahead[: len(new)]], len(numbers)
            )
        local[numbers] = -1

        incoming, filled = {}, len(numbers) + 2
        for other in np.unique(owner[wanted[source < 0]]).tolist():
            theirs = (source < 0) & (owner[wanted] == other)
            needed, index = np.unique(position[wanted[theirs]], return_inverse=True)
            source[theirs], incoming[other], filled = filled + index, len(needed), filled + len(needed)
            needs.append((other, share.agent, needed))
        result.append(
            Shift(
                share,
                source,
                substitute,
                rebuilt,
                columns(pricing, priced),
                incoming,
                {},
                None if blend is None else blend[:, present],
            )
        )
    for sender, receiver, needed in needs:
        result[sender].outgoing[receiver] = needed
    return result


def _blend(variables: Labels, rows: Labels, ends: Ints, continued: Bools) -> Floats | None:
    """The weights of each entry and of the one that follows it, if any stage is longer than a step."""
    if variables.blend is None:
        return None
    blend, plain = np.array(variables.blend), np.array([[0.0], [1.0], [1.0]])
    at_ends, of_rows = (
        np.where(continued, blend[:, ends], plain),
        np.array(rows.blend or plain.repeat(len(rows), axis=1)),
    )
    return np.hstack([blend[:2], of_rows[:2], blend[::2], at_ends[:2], at_ends[::2]])


def _copies(share: Share, variables: int, rows: int, entries: int) -> Bools:
    """Which of so many entries are the value or the dual of a copy."""
    mask = np.zeros(entries, dtype=bool)
    for start in (0, variables + rows):
        mask[start + share.owned : start + len(share.variables)] = True
    return mask


def _last_of_track(track: Ints, stage: Ints, numbers: Ints, wanted: Ints, otherwise: int) -> Ints:
    """For each wanted entry, the position among the agent's entries of the same quantity at its last stage."""
    last, order = np.full(track.max() + 1, otherwise), np.argsort(stage[numbers], kind="stable")
    last[track[numbers[order]]] = order
    return np.asarray(last[track[wanted]])


def _continuations(variable_labels: Labels, decomposition: Decomposition) -> tuple[Bools, Ints]:
    """Whether each coupling variable has a successor between the same two zones, and that one, or else itself."""
    block, zone = np.divmod(decomposition.agent, decomposition.partition.zones)
    side = (zone * decomposition.partition.zones + zone[decomposition.peer]) * 2 + decomposition.is_copy
    key, wanted = (
        side * len(variable_labels) + at
        for at in (decomposition.variable, variable_labels.following[0][decomposition.variable])
    )
    spatial = np.flatnonzero(block == block[decomposition.peer])
    spatial = spatial[np.argsort(key[spatial])]
    continued, successor = np.zeros(len(key), dtype=bool), np.arange(len(key))
    continued[spatial] = np.isin(wanted[spatial], key[spatial])
    successor[continued] = spatial[np.searchsorted(key[spatial], wanted[continued])]
    return continued, successor
