"""Feed an EuRoC folder, or any other recording, to the odometer, and print its poses as a TUM trajectory.

python examples/euroc_folder.py MH_01_easy > trajectory.txt
"""

import sys

from vio_node import InputError, Odometer, PoseEstimate, read_recording


def show(poses: list[PoseEstimate]) -> None:
    """Print time, position and quaternion of each pose."""
    for pose in poses:
        seconds, nanoseconds = divmod(pose.stamp_ns, 10**9)
        print(f"{seconds}.{nanoseconds:09d}", *pose.position, *pose.quaternion)


def main(path: str) -> None:
    """Go through the recording, and end with what the doctor has found."""
    recording = read_recording(path)
    odometer = Odometer(recording.calibration, recording.settings)
    for item in recording:
        odometer.add(item)
        show(odometer.poll())
    show(odometer.finish())
    for finding in odometer.findings():
        print(finding, file=sys.stderr)


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except InputError as error:
        sys.exit(str(error))
