"""What a check reports."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

_CONSEQUENCES = {
    "stamps-stuck": ("different-clocks", "use-sim-time", "images-unpaired", "imu-unchecked", "frames-lost"),
    "stamps-uneven": ("camera-knocked",),
    "clock-step": ("imu-gaps", "frames-lost"),
    "different-clocks": ("frames-lost",),
    "images-unpaired": ("frames-lost",),
}


@dataclass(frozen=True)
class Finding:
    """A fault with its evidence and its fix. Without `fault` it is a note: worth knowing, or a check that could not
    run. A note that `warns` says that the robot should not rely on us for now, though nothing is set up wrong.
    """

    code: str
    evidence: str
    fix: str = ""
    fault: bool = True
    warns: bool = False

    def of_camera(self, number: int) -> Finding:
        """The same, saying which further camera it is about."""
        return replace(self, evidence=f"Camera {number + 1}: {self.evidence}") if number else self

    def __str__(self) -> str:
        text = f"{'FAULT' if self.fault else 'note'} [{self.code}] {self.evidence}"
        return f"{text}\n    Fix: {self.fix}" if self.fix else text


def note(code: str, evidence: str) -> Finding:
    """A finding that is no fault."""
    return Finding(code, evidence, fault=False)


def warning(code: str, evidence: str) -> Finding:
    """A note that warns."""
    return Finding(code, evidence, fault=False, warns=True)


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """Faults first, only the first finding of each code, and none that merely follows from another."""
    by_code: dict[str, Finding] = {}
    for finding in sorted(findings, key=lambda finding: not finding.fault):
        by_code.setdefault(finding.code, finding)
    for cause, consequences in _CONSEQUENCES.items():
        if cause in by_code:
            by_code = {code: finding for code, finding in by_code.items() if code not in consequences}
    return list(by_code.values())


def spells(times_s: Iterable[float], join_s: float) -> str:
    """Times as text, such as `3.0 to 5.5 s, 9.0 s`: the first few runs of them that are no further apart than
    `join_s`.
    """
    runs: list[list[float]] = []
    for time in times_s:
        if runs and abs(time - runs[-1][1]) <= join_s:
            runs[-1][1] = time
        else:
            runs.append([time, time])
    texts = [f"{start:.1f} s" if end - start < 0.1 else f"{start:.1f} to {end:.1f} s" for start, end in runs[:4]]
    return ", ".join(texts) + (f" and {len(runs) - 4} more" if len(runs) > 4 else "")
