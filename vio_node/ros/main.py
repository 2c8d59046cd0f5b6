"""The entry point of every node: `python -m vio_node.ros.main NODE --ros-args …`."""

from __future__ import annotations

import gc
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module

from vio_node.errors import BAD_INPUT, InputError
from vio_node.interrupts import interrupt_once
from vio_node.process import tune_process
from vio_node.ros.common.segment import small_segment
from vio_node.ros.common.session import require_ros, ros_context

_CLASSES = {
    "stereo_tracker": ("tracker", "TrackerWorker"),
    "imu_buffer": ("buffer", "BufferWorker"),
    "estimator": ("estimator", "EstimatorWorker"),
    "autopilot": ("autopilot", "AutopilotWorker"),
    "mapper": ("mapper", "MapperWorker"),
}
_WITH_IMAGES = ("stereo_tracker", "mapper")
# A further camera's tracker is the same program, with this argument.
_CAMERA_OPTION = "--head="


def main(name: str, arguments: Sequence[str]) -> int:
    """Run the named node until it is interrupted. Returns the exit status."""
    interrupt_once()
    # Nothing that is imported is garbage, and a full collection over all of it would stall a frame.
    gc.disable()
    try:
        tune_process(opencv=name in _WITH_IMAGES)
        require_ros()
        cameras = [
            int(word.removeprefix(_CAMERA_OPTION))
            for word in arguments
            if word[:-1] == _CAMERA_OPTION and word[-1].isdecimal()
        ]
        folder, worker_class = _CLASSES[name]
        with ros_context([name, *arguments]):
            from vio_node.ros.managed.node import VioNode

            make_worker = getattr(import_module(f"vio_node.ros.{folder}.node"), worker_class)
            with nullcontext() if name == "stereo_tracker" else small_segment():
                node = VioNode(_name_of(name, cameras), lambda node: make_worker(node, *cameras[:1]))
            gc.freeze()
            gc.enable()
            try:
                with suppress(KeyboardInterrupt):
                    node.run()
                node.close()
            finally:
                node.destroy_node()
    except KeyboardInterrupt:
        pass
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0


def _name_of(program: str, cameras: Sequence[int]) -> str:
    return f"{program}_{cameras[0]}" if cameras and cameras[0] else program


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
