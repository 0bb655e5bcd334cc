"""Feeds a parser damaged input. Each input must give a result or an hmpc error, and give it quickly.

python benchmarks/fuzz.py matpower --seconds 600
"""

# ruff: noqa: SIM905

import argparse
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from random import Random

import numpy as np

import hmpc
import sim
from hmpc._base.settings import Settings
from plants._readers.matpower import read_case
from sim._cli.common import parse_changes
from sim._loop import Loop
from sim._scenario import SPREADING, Scenario

PATIENCE = 30  # seconds of processor time for one input
MEMORY = 2 * 2**30  # bytes

CASE = """\
function mpc = ring
%% A ring of three buses
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3  0 0 0 0 1 1 0 20 1 1.1 0.9;
  2 1 40 8 2 0 1 1 0 20 1 1.1 0.9;
  3 0 60 9 0 0 2 1 0 20 1 1.1 0.9;
];
mpc.gen = [1 0 0 9 -9 1 50 1 120 10; 3 0 0 9 -9 1 50 1 80 0];
mpc.branch = [1 2 0 0.25 0 90 0 0 0 0 1 -30 30; 2 3 0 0.5 0 0 0 0 2 9 1 -360 360];
mpc.gencost = [2 0 0 3 0.5 11 7 0 0 0; 1 0 0 3 0 0 50 500 100 1500];
"""
CASES = [
    CASE,
    CASE + "mpc.dcline = [1 3 1 0 0 0 0 1 1 -20 20 0 0 0 0 1 0.03];\nmpc.gen_name = {'coal'; 'gas'};\n",
    CASE + "mpc.switch = [1 3 0 0 1 50 1];\nmpc.storage = [2 0 0 5 20 4 6 0.9 0.8 9 0 0 0 0 0 0 1];\n",
    CASE + "define_constants;\nmpc.bus(:, [PD QD]) = mpc.bus(1:end, 3:4) / 1e3 ...\n * 2^-1;\nmpc.gen(2, :) = [];\n",
    CASE + "k = find(mpc.branch(:, 6) == 0);\nif size(k, 1) > 0\n  mpc.branch(k, 6) = sqrt(9);\nelse\n  return\nend\n",
    CASE + "%{\nnote\n%}\nfor k = 1:3\n  x(k) = k';\nend\n[PQ, PV] = idx_bus;\nc = idx_dcline;\nclear x\n",
]
CODE = """( ) [ ] { } ; , : = + - * / ^ ' " % . ~ & < ... [] (:,3) (1,:) end if else elseif for while return function
clear mpc mpc.bus mpc.gen mpc.gencost mpc.storage mpc.baseMVA PD idx_bus zeros( ones(3000) size( 1:1e7 true x""".split()

TRACES = [
    "# noon\n12.5ms\n8 ms\nlost\n1s250ms\n",
    "Delay (ms)\n12,5\n8\ntimeout\n1.250,25\n",
    'Link 4\n\nn,"time",rtt_us\n1,"9:00",12500\n2,"9:01",8000\n3,"9:02",-\n',
    "n;latency [s]\n1;0,0125\n2;0,008\n",
    "# n delay_ms\n1 1.2e+01\n2 8.0e+00\n",
    "PING a (192.0.2.1) 56(84) bytes of data.\n64 bytes from 192.0.2.1: icmp_seq=1 ttl=9 time=12.5 ms\n"
    "64 bytes from 192.0.2.1: icmp_seq=4 ttl=9 time=8 ms (DUP!)\n\n--- a ping statistics ---\n5 packets transmitted\n",
    "Pinging a with 32 bytes of data:\nReply from 192.0.2.1: bytes=32 time<1ms TTL=9\nRequest timed out.\n",
]
TRACE_WORDS = """, ; | " ' # . - ms us s min lost delay rtt (ms) icmp_seq= time= ping --- total e9 1,250""".split()

NUMBERS = "0 1 -1 2 3 0.5 7 1000 65535 1000001 1e9 1e15 1e308 -1e308 1e-320 inf -inf nan 9007199254740993".split()
NOISE = ["\n", " ", "\t", "\r", "\x00", "\x0b", "\xa0", "\ufeff", "\u0663", "\xb2", "\xb5", "\u2212", "\U0001f50c"]
VALUES = [
    *NUMBERS,
    *"""true "" "a" "1h" "0s" "1ns" "999999999d" "area" "same" "forward" "paper" "zonal" "v" "riccati" "daily" "case"
    [] [[]] [0] [1,2] [1,1] [-1,0] [[1]] [[1,2],[3]] ["a"] ["1s","lost"] [{}] [{a=1}] [nan] {} {a=1} {file="ring.m"}
    2024-02-30 2024-03-05 0001-01-01T00:00:00+23:59 9999-12-31T23:59:59 12:00:00 "25:61" "ring.m" 0xff""".split(),
]
TOML_WORDS = [*"""[ ] [[ ]] { } = . , " ' ''' # \\ plant control network event load run""".split(), *VALUES]
KEYS = (
    """plant plant.kind plant.storage plant.storage.1 plant.storage.1.bus plant.cap plant.A plant.Q plant.x_min
plant.area.2 plant.tie.1.between plant.battery plant.solar plant.import_price load load.file load.peak load.noise
load.forecast load.shape run.start run.steps run.seed version event event.1 event.1.at event.1.kind network
network.delay network.jitter network.loss network.burst network.trace network.link network.agent
network.supervisor network.supervisor.delay""".split()
    + [f"control.{key}" for key in Settings.model_fields if key not in SPREADING]
)
TEMPLATES = sorted(path.read_text() for path in files("sim").joinpath("_templates").iterdir())
SCENARIOS = [re.sub(r'case = ".*"', 'case = "ring.m"', re.sub(r"(?m)^#.*\n| +#.*", "", text)) for text in TEMPLATES]
SCENARIOS = [re.sub(r"(?m)^(fleet|zones|bus) = \d+", r"\1 = 2", text) for text in SCENARIOS]


def damaged(random: Random, text: str, words: Sequence[str]) -> str:
    pieces = re.findall(r"[\w.]+|.|\n", text)
    for _ in range(random.choice((1, 1, 2, 3, 6))):
        at, length = random.randrange(len(pieces) + 1), random.choice((1, 1, 2, 5, 30))
        word = random.choice(random.choice((words, words, NUMBERS, NOISE)))
        numbers = [place for place, piece in enumerate(pieces) if piece[:1].isdigit()]
        match random.randrange(20):
            case 0:
                del pieces[at:]
            case 1:
                pieces.insert(at, (word + random.choice(("", "", " ", "a", "\n"))) * random.choice((40, 3000, 50_000)))
            case 2 | 3:
                del pieces[at : at + length]
            case 4 | 5:
                pieces[at:at] = pieces[random.randrange(len(pieces) + 1) :][:length] * random.choice((1, 1, 1, 100))
            case 6 | 7 | 8:
                pieces.insert(at, word)
            case 9 | 10 | 11:
                pieces[at : at + 1] = [word]
            case _ if numbers:
                pieces[random.choice(numbers)] = random.choice(NUMBERS)
    return "".join(pieces)


def saved(random: Random, text: str, path: Path) -> Path:
    content = bytearray(text.encode(random.choice(["utf-8"] * 9 + ["utf-8-sig", "utf-16", "cp1252"]), "replace"))
    if content and random.random() < 0.05:
        content[random.randrange(len(content))] = random.randrange(256)
    path.write_bytes(content)
    return path


def matpower(random: Random, folder: Path) -> None:
    path = saved(random, damaged(random, random.choice(CASES), CODE), folder / "input.m")
    case = read_case(path)
    assert np.isfinite(np.r_[case.buses.load, case.lines.susceptance, case.generators.linear]).all()
    if random.random() < 0.2:
        Loop(Scenario.load({"plant": {"kind": "grid", "case": str(path)}, "control": {"horizon": 2}}))


def scenario(random: Random, folder: Path) -> None:
    """It is set up, as for a run, but takes no step. A long horizon gets no controller, which may rightly be slow."""
    text, changes = random.choice(SCENARIOS), []
    match random.choice((0, 1, 1, 2)):
        case 0:
            text = damaged(random, text, TOML_WORDS)
        case 1:
            value = random.choice(list(re.finditer(r"(?m)(?<== ).*[^\[\n]$", text)))
            text = text[: value.start()] + random.choice(random.choice((VALUES, NUMBERS))) + text[value.end() :]
        case 2:
            changes = [f"{random.choice(KEYS)}={random.choice(VALUES)}" for _ in range(random.choice((1, 1, 2)))]
            changes = [damaged(random, own, TOML_WORDS) if random.random() < 0.2 else own for own in changes]
    (folder / "ring.m").write_text(CASE)
    loaded = Scenario.load(saved(random, text, folder / "input.toml"), parse_changes(changes)).without(SPREADING)
    Loop(loaded) if loaded.tables.control.horizon <= 100 else loaded.plant()


def trace(random: Random, folder: Path) -> None:
    text = damaged(random, random.choice(TRACES), TRACE_WORDS)
    network = sim.Network(
        trace=text.split("\n") if random.random() < 0.1 else saved(random, text, folder / "input.txt")
    )
    assert all(delay is None or delay >= 0 for delay in network._settings.link(0, 1).trace)


PARSERS: dict[str, Callable[[Random, Path], None]] = {"matpower": matpower, "scenario": scenario, "trace": trace}


def attempt(parser: str, seed: int, folder: Path) -> str:
    """Whether the input of this seed is "read" or "refused". Any other outcome raises."""
    try:
        with warnings.catch_warnings(action="ignore"):
            PARSERS[parser](Random(seed), folder)
    except hmpc.Error:
        return "refused"
    return "read"


class Hang(BaseException):
    """Not an `Exception`, so that the code under test cannot swallow it."""


@contextmanager
def patience() -> Iterator[None]:
    def give_up(*details: object) -> None:
        raise Hang

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main() -> int:
    import resource

    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parser", choices=PARSERS)
    arguments.add_argument("--seconds", type=float, default=60, help="0 tries one input")
    arguments.add_argument("--seed", type=int, default=0, help="of the first input; each further one adds 1")
    options = arguments.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY if hard == resource.RLIM_INFINITY else min(MEMORY, hard), hard))

    counts, places, slowest = Counter(read=0, refused=0, failed=0), set(), (0.0, 0)
    end, seed = time.monotonic() + options.seconds, options.seed
    with tempfile.TemporaryDirectory() as folder:
        while seed == options.seed or time.monotonic() < end:
            began = time.process_time()
            try:
                with patience():
                    counts[attempt(options.parser, seed, Path(folder))] += 1
            except (Exception, Hang) as error:
                counts["failed"] += 1
                if (place := traceback.extract_tb(error.__traceback__)[-1][:2]) not in places:
                    places.add(place)
                    print(f"Seed {seed}:", "".join(traceback.format_exception(error, limit=-6))[-3000:], flush=True)
            slowest, seed = max(slowest, (time.process_time() - began, seed)), seed + 1
    outcomes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    print(
        f"{options.parser}: {counts.total():,} inputs, {outcomes}. Seed {slowest[1]} took longest, {slowest[0]:.1f} s."
    )
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
