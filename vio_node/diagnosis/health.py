"""Findings from the further sensors' health records: which was doubted, left out or silent, when and why."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass

from vio_node.diagnosis.finding import Finding, note
from vio_node.estimators.health import SILENCE_NS, SensorHealth, Use
from vio_node.estimators.interface import Estimate
from vio_node.inertial.samples import SECOND_NS

# A shorter doubt is an outlier, and a longer one than the second figure is more than a slip or an echo.
MIN_NOTED_NS = 3 * SECOND_NS // 4
MIN_FAULT_NS = 9 * SECOND_NS // 2
MIN_COUNT = 25
MAX_SPELLS = 100
_FIX = "see the other findings; check its driver, its unit, its sign and its transform to the IMU"


@dataclass
class _Spell:
    start_ns: int
    end_ns: int
    cause: str

    def __str__(self) -> str:
        return f"from {self.start_ns / SECOND_NS:.1f} to {self.end_ns / SECOND_NS:.1f} s"


class _Log:
    """One sensor's spells of each kind."""

    def __init__(self) -> None:
        self.latest = SensorHealth("")
        self.first_ns = 0
        self.doubts: deque[_Spell] = deque(maxlen=MAX_SPELLS)
        self.silences: deque[_Spell] = deque(maxlen=MAX_SPELLS)
        self.fresh_starts: deque[_Spell] = deque(maxlen=MAX_SPELLS)

    def add(self, health: SensorHealth, now_ns: int) -> None:
        self.first_ns = self.first_ns or now_ns
        since_ns = health.since_ns or self.first_ns
        if health.use >= Use.DOUBTED:
            # One that is taken back and doubted again within a second has had one spell.
            _extend(self.doubts, _Spell(since_ns, now_ns, health.cause), SECOND_NS, MIN_NOTED_NS)
        elif health.use == Use.SILENT:
            _extend(self.silences, _Spell(since_ns, now_ns, ""), 0, SILENCE_NS)
        elif health.cause:
            _extend(self.fresh_starts, _Spell(since_ns, since_ns, health.cause), 0, 0)
        self.latest = health


class HealthLog:
    """Follows a run's estimates."""

    def __init__(self) -> None:
        self._logs: defaultdict[str, _Log] = defaultdict(_Log)

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        for health in estimate.health:
            self._logs[health.sensor].add(health, estimate.navigation.stamp_ns)

    def summary(self) -> dict[str, dict[str, object]]:
        """Each sensor's latest record."""
        return {name: vars(log.latest) | {"use": log.latest.use.name.lower()} for name, log in self._logs.items()}

    def findings(self) -> list[Finding]:
        """All that has happened so far."""
        return [finding for name, log in self._logs.items() for finding in _findings(name, log)]


def _extend(spells: deque[_Spell], spell: _Spell, join_ns: int, least_ns: int) -> None:
    """Join a spell to the last, or else add it, in the place of one that was too short to tell of."""
    if spells and spells[-1].start_ns <= spell.start_ns <= spells[-1].end_ns + join_ns:
        spells[-1].end_ns = spell.end_ns
        spells[-1].cause = spell.cause
        return
    if spells and spells[-1].end_ns - spells[-1].start_ns < least_ns:
        spells.pop()
    spells.append(spell)


def _findings(name: str, log: _Log) -> Iterator[Finding]:
    latest = log.latest
    doubts = sorted(log.doubts, key=lambda spell: spell.start_ns - spell.end_ns)
    longest_ns = doubts[0].end_ns - doubts[0].start_ns if doubts else 0
    count = latest.used + latest.rejected
    if longest_ns >= MIN_NOTED_NS:
        evidence = (
            f"The sensor on topics.{name} was not fused {doubts[0]}: {doubts[0].cause}. "
            f"In all, {latest.rejected} of {count} measurements were rejected."
        )
        is_fault = longest_ns >= MIN_FAULT_NS or (count >= MIN_COUNT and latest.rejected > latest.used)
        yield Finding(f"{name}-left-out", evidence, _FIX) if is_fault else note(f"{name}-doubted", evidence)
    if silences := [str(spell) for spell in log.silences if spell.end_ns - spell.start_ns > SILENCE_NS]:
        yield note(f"{name}-silent", f"Nothing of use came on topics.{name} {', and '.join(silences[-3:])}.")
    if log.fresh_starts:
        events = (f"At {spell.start_ns / SECOND_NS:.1f} s {spell.cause}." for spell in list(log.fresh_starts)[-3:])
        yield note(f"{name}-reset", " ".join(events))
