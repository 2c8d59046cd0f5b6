"""Track a RealSense D435i or D455 through its own SDK, until Ctrl-C.

pip install pyrealsense2
python examples/realsense.py

Checked against pyrealsense2 2.59, but NOT RUN ON A CAMERA.
"""

from contextlib import suppress

import numpy as np
import pyrealsense2 as rs

from vio_node import Calibration, Camera, InputError, Odometer

WIDTH = 848
HEIGHT = 480
FRAME_HZ = 30
GYRO_HZ = 200


def camera_of(stream: rs.stream_profile, gyro: rs.stream_profile) -> Camera:
    """An infrared camera, whose Y8 images come rectified. The SDK gives both inertial sensors in the same axes."""
    lens = stream.as_video_stream_profile().get_intrinsics()
    link = stream.get_extrinsics_to(gyro)
    T_imu_camera = np.eye(4)
    T_imu_camera[:3, :3] = np.reshape(link.rotation, (3, 3)).T  # it is stored column by column
    T_imu_camera[:3, 3] = link.translation
    return Camera(lens.width, lens.height, lens.fx, lens.fy, lens.ppx, lens.ppy, T_imu_camera, readout_s=0.0)


def streams_of(device: rs.device) -> rs.config:
    """Both infrared cameras, the gyro, and the accelerometer at its highest rate, which differs between units."""
    profiles = [profile for sensor in device.query_sensors() for profile in sensor.get_stream_profiles()]
    accel_hz = max(profile.fps() for profile in profiles if profile.stream_type() == rs.stream.accel)
    config = rs.config()
    config.enable_device(device.get_info(rs.camera_info.serial_number))
    for index in (1, 2):
        config.enable_stream(rs.stream.infrared, index, WIDTH, HEIGHT, rs.format.y8, FRAME_HZ)
    config.enable_stream(rs.stream.gyro, rs.format.motion_xyz32f, GYRO_HZ)
    config.enable_stream(rs.stream.accel, rs.format.motion_xyz32f, accel_hz)
    return config


def track(odometer: Odometer, frames: rs.frame_queue) -> None:
    """Hand each frame to the odometer. A gyro sample goes with the accelerometer's latest."""
    accel: list[float] = []
    while True:
        frame = frames.wait_for_frame()
        stamp_ns = round(frame.get_timestamp() * 1e6)  # from milliseconds
        try:
            if frame.is_frameset():
                left, right = (frame.as_frameset().get_infrared_frame(index) for index in (1, 2))
                if left and right:
                    odometer.add_images(stamp_ns, np.asarray(left.get_data()), np.asarray(right.get_data()))
            elif frame.is_motion_frame():
                reading = frame.as_motion_frame().get_motion_data()
                if frame.get_profile().stream_type() == rs.stream.accel:
                    accel = [reading.x, reading.y, reading.z]
                elif accel:
                    odometer.add_imu(stamp_ns, [reading.x, reading.y, reading.z], accel)
        except InputError as error:
            print(f"skipped: {error}")
        for pose in odometer.poll():
            print(pose.status, pose.position.round(3))


def main() -> None:
    """Start the first camera that is plugged in."""
    devices = rs.context().query_devices()
    if not len(devices):
        raise SystemExit("no RealSense is plugged in")
    # The projector's dots move with the camera.
    devices[0].first_depth_sensor().set_option(rs.option.emitter_enabled, 0)
    frames = rs.frame_queue(1000, keep_frames=True)
    pipeline = rs.pipeline()
    profile = pipeline.start(streams_of(devices[0]), frames)
    gyro = profile.get_stream(rs.stream.gyro)
    cameras = [camera_of(profile.get_stream(rs.stream.infrared, index), gyro) for index in (1, 2)]
    odometer = Odometer(Calibration.from_numbers(cameras), {"driver": "d435i"})
    try:
        with suppress(KeyboardInterrupt):
            track(odometer, frames)
    finally:
        pipeline.stop()
    for finding in odometer.findings():
        print(finding)


if __name__ == "__main__":
    main()
