"""Delay traces as people, spreadsheets and ping write them."""

import pytest

import hmpc
import sim
from sim._network.trace import read_trace

USUAL = [12.5, 8, None, 1250.25]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        sim.Network(trace=tmp_path / "t.txt")
        return [None if ticks is None else ticks / 1e6 for ticks in read_trace(tmp_path / "t.txt")]

    return read


@pytest.mark.parametrize(
    "text",
    [
        "delay\n12.5ms\n8ms\nlost\n1.25025s",
        "Depot to substation, week 12\n\nDelay (ms)\n12.5\n8\ntimeout\n1,250.25\n",
        "# rtt_ms\n1.25e+01\n8.0e+00\n-\n1.25025e+03",
        "Latency in seconds\n0,0125\n0,008\nlost\n1,25025",
        "12,5 ms\n8 ms\nlost\n1.250,25 ms",
        '"12,5 ms",,\n"8 msec",,\n,,\nLOST,,\n"1 250,25 milliseconds",,',
        "n,time (s),latency_us,ok\n1,0.5,12500,y\n2,1.0,8000,y\n3,1.5,lost,n\n4,2.0,1250250,y",
        "sep=;\nNr;Laufzeit [ms]\n1;12,5\n2;8\n3;lost\n4;1250,25",
        'Rows,4\n"when","Delay [ms]"\n"9:00","12,5"\n"9:01","8"\n"9:02","lost"\n"9:03","1250,25"',
        "seq  delay (ms)\n1    12.5\n2    8\n3    lost\n4    1250.25",
        "# seq,owd_ms\n1,12.5\n2,8\n3,lost\n4,1250.25",
        "a\tb\n1\t12.5 ms\n2\t8 ms\n3\tlost\n4\t1250.25 ms",
        ",delay_ms\n0,12.5\n1,8\n2,\x1b[31mlost\x1b[0m\n3,1250.25",
        "at,rate,delay\n,,ms\nnoon,#N/A,12.5\none,3,8\ntwo,3,lost\nthree,3,1250.25",
        "seq;sent;rtt\n-;s;us\n1;0,5;12500\n2;1;8000\n3;2;lost\n4;3;1250250",
        "Link 7\nDelay\n[ms]\n12.5\n8\nlost\n1250.25",
        "n\tlatency\tsize\n\t(s)\tB\n1\t0.0125\t9\n2\t0.008\t9\n3\tlost\t9\n4\t1.25025\t9",
        "1;12,5ms\n2;8ms\n3;lost\n4;1250,25ms",
        "# taken at noon, by hand\n12.5ms\n8ms\nlost\n1s250.25ms",
    ],
)
def test_spellings(read, text):
    assert read(text) == USUAL


LINUX = """\
$ ping -D depot
PING depot (192.0.2.7) 56(84) bytes of data.
[1700000000.1] 64 bytes from depot (192.0.2.7): icmp_seq=1 ttl=57 time=12.5 ms
[1700000001.1] 64 bytes from depot (192.0.2.7): icmp_seq=2 ttl=57 time=8.00 ms
[1700000001.2] 64 bytes from depot (192.0.2.7): icmp_seq=2 ttl=57 time=90.0 ms (DUP!)
[1700000004.3] 64 bytes from depot (192.0.2.7): icmp_seq=4 ttl=57 time=1250.25 ms
^C
--- depot ping statistics ---
4 packets transmitted, 3 received, +1 duplicates, 25% packet loss, time 3004ms
rtt min/avg/max/mdev = 8.000/423.583/1250.250/584.544 ms
"""
MACOS = """\
PING depot (192.0.2.7): 56 data bytes
64 bytes from 192.0.2.7: icmp_seq=0 ttl=57 time=12.500 ms
64 bytes from 192.0.2.7: icmp_seq=1 ttl=57 time=8.000 ms
Request timeout for icmp_seq 2
Request timeout for icmp_seq 3
64 bytes from 192.0.2.7: icmp_seq=3 ttl=57 time=1250.250 ms

--- depot ping statistics ---
4 packets transmitted, 3 packets received, 25.0% packet loss
round-trip min/avg/max/stddev = 8.000/423.583/1250.250/584.544 ms
"""
WINDOWS = """
Pinging depot [192.0.2.7] with 32 bytes of data:
Reply from 192.0.2.7: bytes=32 time=12ms TTL=57
Request timed out.
Reply from 192.0.2.1: Destination host unreachable.
Reply from 192.0.2.7: bytes=32 time<1ms TTL=57

Ping statistics for 192.0.2.7:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 12ms, Average = 6ms
"""
GERMAN = """
Ping wird ausgeführt für 192.0.2.7 mit 32 Bytes Daten:
Antwort von 192.0.2.7: Bytes=32 Zeit=12ms TTL=57
Zeitüberschreitung der Anforderung.

Ping-Statistik für 192.0.2.7:
    Pakete: Gesendet = 2, Empfangen = 1, Verloren = 1
"""


def replies(*numbers):
    return "".join(f"64 bytes from 192.0.2.7: icmp_seq={number} ttl=9 time=3,5 ms\n" for number in numbers)


@pytest.mark.parametrize(
    ("text", "delays"),
    [
        (LINUX, USUAL),
        (MACOS, USUAL),
        (LINUX + MACOS, 2 * USUAL),
        (2 * WINDOWS, 2 * [12, None, None, 0.5]),
        (GERMAN, [12, None]),
        (replies(65534, 65535, 1), [3.5, 3.5, None, 3.5]),
        (replies(1, 2, 1, 3), [3.5, 3.5, 3.5, None, 3.5]),
        (replies(1) + "From 192.0.2.1 icmp_seq=2 Destination Host Unreachable", [3.5, None]),
        (LINUX.replace("4 packets", "6 packets"), [*USUAL, None, None]),
        (MACOS.replace("64 bytes from 192.0.2.7: icmp_seq=0 ttl=57 time=12.500 ms\n", ""), [None, *USUAL[1:]]),
    ],
    ids=range(10),
)
def test_ping(read, text, delays):
    assert read(text) == delays


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("12.5\n8\n", "line 1 holds '12.5': write a duration with its unit.* header"),
        ("delay\n12.5\n8\n", "line 2 holds '12.5': write a duration with its unit"),
        ("# every 5 s\n12.5\n", "with its unit"),
        ("12.5\n8ms\n", "line 1 holds '12.5'"),
        ("-3ms\n8ms\n", "line 1 holds '-3ms'"),
        ("1,250ms\n8ms\n", "decimals or thousands"),
        ("1,25ms\n8.5ms\n", "line 2 .* the same decimal mark"),
        ("1,12ms\n2,15ms\n3,11ms\n", "one number or two columns"),
        ("7 12ms\n", "not one number"),
        ("up_delay_ms,down_delay_ms\n1,2\n", "several columns"),
        ("a,b\n1,2\n", "no column is named"),
        ("n,delay_ms\n1,12,5\n", "more cells than the header"),
        ("n,delay_ms\n1,12\n2,\n", "line 3 .* its delay is missing"),
        ("n,delay_ms\n1,12\nMean,12\n", "a summary"),
        ("delay (ms)\n", "it holds no delay"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(hmpc.InputError, match=message):
        read(text)


def test_a_run_says_that_ping_measures_round_trips(tmp_path):
    (tmp_path / "ping.log").write_text(LINUX)
    scenario = {"plant": {"kind": "storage"}, "run": {"steps": 1}, "network": {"trace": str(tmp_path / "ping.log")}}
    assert "round trips" in sim.run(scenario).summary["input_notes"]


def test_a_list_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("hmpc._base.memory.at_hand", lambda: (2**27, "this machine"))
    with pytest.raises(hmpc.InputError, match=r"1,000,000 entries needs at least .* Keep only a part"):
        sim.Network(trace=["8ms"] * 10**6)
