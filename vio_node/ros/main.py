"""The entry point of every node: `python -m vio_node.ros.main NODE --ros-args …`."""

from __future__ import annotations

import gc
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from vio_node.errors import BAD_INPUT, InputError
from vio_node.interrupts import interrupt_once
from vio_node.process import tune_process
from vio_node.ros.graph import TRACKERS
from vio_node.ros.session import require_ros, ros_session

_CLASSES = {
    "stereo_tracker": ("tracker_node", "TrackerNode"),
    "imu_buffer": ("buffer_node", "BufferNode"),
    "estimator": ("estimator_node", "EstimatorNode"),
    "mapper": ("mapper_node", "MapperNode"),
}


def main(name: str, arguments: Sequence[str]) -> int:
    """Run the named node until it is interrupted. Returns the exit status."""
    interrupt_once()
    try:
        tune_process()
        require_ros()
        # A further head's tracker is the same program, under another name.
        head = next((head for head in range(1, len(TRACKERS)) if f"--head={head}" in arguments), 0)
        given = [head] if head else []
        module, node_class = _CLASSES[name]
        with ros_session([name, *arguments]) as executor:
            node = getattr(import_module(f"vio_node.ros.{module}"), node_class)(*given)
            # A full collection over all that was imported would stall a frame.
            gc.freeze()
            with suppress(KeyboardInterrupt):
                node.spin(executor)
            node.close()
    except KeyboardInterrupt:
        pass
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
