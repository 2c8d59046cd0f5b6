"""Map a recording, save the map, and find the robot in it again.

python examples/mapping.py MH_01_easy hall.viomap
"""

import sys

from vio_node import InputError, Odometer, read_recording


def main(path: str, map_file: str) -> None:
    """The second pass stands for a later visit."""
    recording = read_recording(path)
    mapping = Odometer(recording.calibration, recording.settings, map=True)
    for item in recording:
        mapping.add(item)
    mapping.finish()
    mapping.save_map(map_file)
    print(f"{len(mapping.map_landmarks().ids)} landmarks along {len(mapping.map_path().positions)} poses")

    visit = Odometer(mapping.calibration(), {**recording.settings, "map.extend": False}, load_map=map_file)
    for item in recording:
        visit.add(item)
        for pose in visit.poll():
            if pose.T_map_body is not None:
                print(f"localised at {pose.T_map_body[:3, 3].round(2)}")
                return
    print("not localised")


if __name__ == "__main__":
    try:
        main(sys.argv[1], sys.argv[2])
    except InputError as error:
        sys.exit(str(error))
