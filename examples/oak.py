"""Track an OAK-D through DepthAI 3, until Ctrl-C. The camera's memory must hold the IMU's extrinsics.

pip install depthai
python examples/oak.py

Checked against depthai 3.12, but NOT RUN ON A CAMERA.
"""

from contextlib import suppress
from datetime import timedelta

import depthai as dai
import numpy as np

from vio_node import Calibration, Camera, InputError, Odometer

WIDTH = 640
HEIGHT = 400
FRAME_HZ = 20
IMU_HZ = 200
SOCKETS = {"left": dai.CameraBoardSocket.CAM_B, "right": dai.CameraBoardSocket.CAM_C}


def camera_of(memory: dai.CalibrationHandler, socket: dai.CameraBoardSocket) -> Camera:
    """One camera's raw images, at the size that is asked for."""
    K = memory.getCameraIntrinsics(socket, WIDTH, HEIGHT)
    T_imu_camera = np.array(memory.getCameraToImuExtrinsics(socket, unit=dai.LengthUnit.METER))
    is_fisheye = memory.getDistortionModel(socket) == dai.CameraModel.Fisheye
    coefficients = memory.getDistortionCoefficients(socket)[: 4 if is_fisheye else 8]
    distortion = "equidistant" if is_fisheye else "radtan"
    return Camera(WIDTH, HEIGHT, K[0][0], K[1][1], K[0][2], K[1][2], T_imu_camera, distortion, coefficients)


def nanoseconds(time: timedelta) -> int:
    """A time of the device's clock, which stamps both the images and the IMU."""
    return time // timedelta(microseconds=1) * 1000


def add_samples(odometer: Odometer, data: dai.IMUData) -> None:
    """Hand over one message of the IMU."""
    for packet in data.packets:
        gyro = packet.gyroscope
        accel = packet.acceleroMeter
        odometer.add_imu(nanoseconds(gyro.getTimestampDevice()), [gyro.x, gyro.y, gyro.z], [accel.x, accel.y, accel.z])


def add_pair(odometer: Odometer, group: dai.MessageGroup) -> None:
    """Hand over a pair, stamped in the middle of its exposure."""
    left = group["left"]
    right = group["right"]
    assert isinstance(left, dai.ImgFrame) and isinstance(right, dai.ImgFrame)
    # The SDK's type hints lack this form of the call.
    stamp_ns = nanoseconds(left.getTimestampDevice(dai.CameraExposureOffset.MIDDLE))  # type: ignore[call-arg]
    odometer.add_images(stamp_ns, left.getFrame(), right.getFrame())


def main() -> None:
    """Start the first camera that is plugged in."""
    with dai.Pipeline() as pipeline:
        sync = pipeline.create(dai.node.Sync)
        for name, socket in SOCKETS.items():
            camera = pipeline.create(dai.node.Camera).build(socket)
            camera.requestOutput((WIDTH, HEIGHT), dai.ImgFrame.Type.GRAY8, fps=FRAME_HZ).link(sync.inputs[name])
        imu = pipeline.create(dai.node.IMU)
        # The raw streams are in the chip's own axes, and the odometer finds the biases by itself.
        imu.enableIMUSensor([dai.IMUSensor.ACCELEROMETER_UNCALIBRATED, dai.IMUSensor.GYROSCOPE_UNCALIBRATED], IMU_HZ)
        pairs = sync.out.createOutputQueue(maxSize=30)
        samples = imu.out.createOutputQueue(maxSize=2000)

        memory = pipeline.getDefaultDevice().readCalibration()
        calibration = Calibration.from_numbers([camera_of(memory, socket) for socket in SOCKETS.values()])
        odometer = Odometer(calibration, {"driver": "oak-d"})
        pipeline.start()
        with suppress(KeyboardInterrupt):
            while pipeline.isRunning():
                for message in [samples.get(), *samples.tryGetAll(), *pairs.tryGetAll()]:
                    try:
                        if isinstance(message, dai.IMUData):
                            add_samples(odometer, message)
                        elif isinstance(message, dai.MessageGroup):
                            add_pair(odometer, message)
                    except InputError as error:
                        print(f"skipped: {error}")
                for pose in odometer.poll():
                    print(pose.status, pose.position.round(3))
    for finding in odometer.findings():
        print(finding)


if __name__ == "__main__":
    main()
