"""The field that each setting is declared with."""

from __future__ import annotations

from dataclasses import field
from typing import TypeVar

Value = TypeVar("Value")


def setting(default: Value, meaning: str, low: float | None = None, high: float | None = None) -> Value:
    """A dataclass field with its meaning and, for a number, its range."""
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high})
