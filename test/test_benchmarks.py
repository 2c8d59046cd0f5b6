"""The benchmarks are too long for CI, but must not rot when the code moves."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_part_loads_and_the_quickest_runs():
    command = [sys.executable, "-m", "benchmarks", "constants"]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert "standstill" in result.stdout
