"""Feed a recording in EuRoC's layout to the odometer, and print its poses as a TUM trajectory.

python examples/euroc_folder.py MH_01_easy > trajectory.txt
"""

import csv
import sys
from collections import deque
from pathlib import Path

import cv2

from vio_node import InputError, Odometer, PoseEstimate, load_calibration


def read_table(path: Path) -> list[list[str]]:
    """The rows of a CSV file, without its header."""
    with path.open() as file:
        return [row for row in csv.reader(file) if row and not row[0].startswith("#")]


def show(poses: list[PoseEstimate]) -> None:
    """Print time, position and quaternion of each pose."""
    for pose in poses:
        seconds, nanoseconds = divmod(pose.stamp_ns, 10**9)
        print(f"{seconds}.{nanoseconds:09d}", *pose.position, *pose.quaternion)


def main(recording: Path) -> None:
    """Go through the images, and before each pair through the IMU samples up to its stamp."""
    odometer = Odometer(load_calibration(recording))
    root = recording / "mav0"
    imu_rows = deque(read_table(root / "imu0/data.csv"))

    def add_imu_until(until_ns: float) -> None:
        while imu_rows and int(imu_rows[0][0]) <= until_ns:
            stamp, *cells = imu_rows.popleft()
            reading = [float(cell) for cell in cells]
            odometer.add_imu(int(stamp), gyro=reading[:3], accel=reading[3:6])

    for stamp, name in read_table(root / "cam0/data.csv"):
        add_imu_until(int(stamp))
        left = cv2.imread(str(root / "cam0/data" / name.strip()), cv2.IMREAD_GRAYSCALE)
        right = cv2.imread(str(root / "cam1/data" / name.strip()), cv2.IMREAD_GRAYSCALE)
        odometer.add_images(int(stamp), left, right)
        show(odometer.poll())
    add_imu_until(float("inf"))
    show(odometer.finish())


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except InputError as error:
        sys.exit(str(error))
