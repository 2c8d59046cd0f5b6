"""One contract for message_filters and for the matcher that stands in for it."""

from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from vio_node.io.messages import stamp_of
from vio_node.ros.common import pairing

needs_filters = pytest.mark.skipif(not find_spec("message_filters"), reason="message_filters is not installed")
MS = 1_000_000


def message(stamp_ns):
    if find_spec("builtin_interfaces"):
        from builtin_interfaces.msg import Time
    else:
        Time = SimpleNamespace
    return SimpleNamespace(header=SimpleNamespace(stamp=Time(sec=0, nanosec=stamp_ns)))


@pytest.mark.parametrize(
    "make", [pairing.with_stamp_matcher, pytest.param(pairing.with_message_filters, marks=needs_filters)]
)
@pytest.mark.parametrize(
    ("tolerance", "arrivals", "expected"),
    [
        (0, [(0, 50), (1, 50), (1, 100), (0, 100)], [(50, 50), (100, 100)]),
        (0, [(0, 50), (1, 51)], []),
        (5, [(0, 50), (1, 55), (0, 100), (1, 106)], [(50, 55)]),
        (5, [(1, 46), (1, 51), (0, 50)], [(50, 51)]),
        (5, [(0, 50), (0, 100), (1, 100), (1, 100)], [(100, 100)]),
        (5, [(0, 50), (0, 100), (0, 150), (0, 200), (1, 50), (1, 100)], [(100, 100)]),
        (5, [(0, 700), (0, 800), (0, 900), (0, 50), (1, 50)], [(50, 50)]),
    ],
)
def test_pairs(make, tolerance, arrivals, expected):
    pairs = []
    add = make(lambda *pair: pairs.append(tuple(stamp_of(item.header) // MS for item in pair)), tolerance * MS, 3)
    for stream, stamp in arrivals:
        add(stream, message(stamp * MS))
    assert pairs == expected
