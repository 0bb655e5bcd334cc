"""The output of `ping` on Linux, macOS and Windows, in any language that keeps the shape of its lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from sim._network.delays import Entry

_MS = r"(?:ms|мс|毫秒)"
_TIME = re.compile(rf"([=<]) ?([0-9][0-9.,]{{0,20}}) ?{_MS}(?![a-z])")
_REPLY = re.compile(r"\b(?:ttl|hlim|time)[=<]|seq[= ]|: ")
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ]([0-9]{1,9})\b")
_SUMMARY = re.compile(r"^---|statisti|estadísticas|estatísticas|статистика|统计|統計|통계|packets transmitted")
_HEADING = re.compile(r"ping|\b(?:bytes|octets|byte|байтами)\b.{0,40}:$")
_WRAP = 2**16  # of the sequence number
_LONGEST_GAP = 10_000  # of replies in a row; after a longer one, the numbers are taken to be those of another run
_MOST = 2_000_000  # messages


@dataclass
class _Run:
    """One call of `ping`."""

    lines: list[Entry] = field(default_factory=list)
    first: int = 0  # the number of its first request
    sent: int = 0
    ended: bool = False


def is_ping(lines: Sequence[Entry]) -> bool:
    return any(_is_reply(line.text) or re.search(r"icmp_seq[= ][0-9]", line.text) for line in lines[:1000])


def read_ping(lines: Sequence[Entry]) -> list[Entry]:
    """The time of each request, in the order of sending. One without a reply is "lost"."""
    found: list[Entry] = []
    for run in _runs(lines):
        numbered = [(int(match[1]), line) for line in run.lines if (match := _SEQUENCE.search(line.text))]
        found += _in_order(numbered, run, _MOST - len(found)) if numbered else _unnumbered(run.lines)
    return found


def _runs(lines: Sequence[Entry]) -> list[_Run]:
    runs = [_Run()]
    for line in lines:
        if _is_reply(line.text) or _SEQUENCE.search(line.text):
            if runs[-1].ended:
                runs.append(_Run())
            runs[-1].lines.append(line)
        elif _SUMMARY.search(line.text):
            sent = re.match(r"([0-9]{1,9}) packets transmitted", line.text)
            runs[-1].ended, runs[-1].sent = True, int(sent[1]) if sent else 0
        elif _HEADING.search(line.text):
            if not any(_is_reply(earlier.text) for earlier in runs[-1].lines) and not runs[-1].ended:
                runs.pop()  # a title
            runs.append(_Run(first=int("bytes of data." in line.text)))
        elif not runs[-1].ended:
            runs[-1].lines.append(line)
    return runs


def _is_reply(text: str) -> bool:
    return len(_TIME.findall(text)) == 1 and _REPLY.search(text) is not None


def _time(line: Entry) -> Entry:
    """Windows prints "<1ms" for a fast reply, which counts as half of that."""
    if not (time := _TIME.search(line.text)):
        return Entry(line.place, "lost")
    number = time[2].replace(",", ".")
    return Entry(line.place, f"{int(number) / 2 if time[1] == '<' and number.isdecimal() else number}ms")


def _unnumbered(lines: Sequence[Entry]) -> list[Entry]:
    """Windows prints one line for each request, and words a loss in many ways."""
    return [_time(line) for line in lines if not re.fullmatch(r"control-c|\^c|.*>", line.text)]


def _in_order(numbered: Sequence[tuple[int, Entry]], run: _Run, room: int) -> list[Entry]:
    """A reply may come late or twice, and Linux prints nothing for a request that gets none."""
    times: dict[int, Entry] = {}
    last = position = highest = numbered[0][0]
    for number, line in numbered:
        step = (number - last + _WRAP // 2) % _WRAP - _WRAP // 2
        answered = position + step in times and times[position + step].text != "lost"
        again = answered and _is_reply(line.text) and "dup" not in line.text
        position = highest + 1 if again or abs(step) > _LONGEST_GAP else position + step
        last, highest = number, max(highest, position)
        if position not in times or times[position].text == "lost":
            times[position] = _time(line)
    # Only the summary tells of requests that were lost at either end. Linux counts from 1, and macOS from 0.
    first = min(*times, run.first) if run.sent > highest - min(times) + 1 else min(times)
    positions = range(first, max(highest + 1, first + run.sent))
    if len(positions) > room:
        raise numbered[0][1].error(f"this run of ping spans more than {_MOST:,} messages. Keep a shorter part")
    lost = Entry(numbered[0][1].place, "lost")
    return [times.get(position, lost) for position in positions]
