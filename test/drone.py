"""A stand-in for an autopilot, which speaks through pymavlink, and a quadrotor that flies on what that decodes."""

import os
import select
import socket
import struct
import threading
import time
import tty
from collections import defaultdict
from contextlib import suppress

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import ImuSamples
from vio_node.simulation.recording import START_NS
from vio_node.simulation.scene import Renderer, Room, make_texture
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

PX4, ARDUPILOT = mavlink.MAV_AUTOPILOT_PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
RIG = make_rig(halved=True)
SYSTEM = 7


class StandIn:
    """On a UDP port of the loopback interface, or on a pseudo-terminal behind the link `cable`. `heard` is by type."""

    def __init__(self, kind=PX4, parameters=None, cable=None, port=0):
        self.kind, self.parameters, self.heard, self.roll = kind, parameters or {}, defaultdict(list), 0.0
        self._booted_ns, self._streams, self._peer, self._cable = time.monotonic_ns(), set(), None, cable
        if cable:
            self._file, self._far_end = os.openpty()
            tty.setraw(self._far_end)
            os.set_blocking(self._file, False)
            cable.symlink_to(os.ttyname(self._far_end))
            self.url = f"{cable},921600"
        else:
            self._file = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._file.bind(("127.0.0.1", port))
            self.port = self._file.getsockname()[1]
            self.url = f"udpout:127.0.0.1:{self.port}"
        self._mav, self._stopping = mavlink.MAVLink(self, SYSTEM, 1), threading.Event()
        self._mav.robust_parsing = True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        if self._cable:
            self._cable.unlink()
            os.close(self._file)
            os.close(self._far_end)
        else:
            self._file.close()

    def boot_ns(self):
        return time.monotonic_ns() - self._booted_ns

    def write(self, data):
        if self._cable:
            with suppress(BlockingIOError):
                os.write(self._file, data)
        elif self._peer:
            self._file.sendto(data, self._peer)

    def _run(self):
        due = 0.0
        while not self._stopping.is_set():
            if time.monotonic() > due:
                due = time.monotonic() + 0.1
                self._talk()
            if select.select([self._file], [], [], 0.05)[0]:
                data, self._peer = (os.read(self._file, 4096), None) if self._cable else self._file.recvfrom(4096)
                for message in self._mav.parse_buffer(data) or ():
                    self.heard[message.get_type()].append(message)
                    self._answer(message)

    def _talk(self):
        self._mav.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, self.kind, 0, 0, 3)
        self._mav.timesync_send(0, self.boot_ns())
        if mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE in self._streams:
            self._mav.scaled_pressure_send(self.boot_ns() // 10**6, 955.0, 0.0, 2000)
        if mavlink.MAVLINK_MSG_ID_GPS_RAW_INT in self._streams:
            place = 480000000, 110000000, 450000
            self._mav.gps_raw_int_send(self.boot_ns() // 1000, 3, *place, 100, 100, 0, 0, 12, 500000, 1500, 3000)

    def _answer(self, message):
        kind = message.get_type()
        if kind == "TIMESYNC" and not message.tc1:
            self._mav.timesync_send(self.boot_ns(), message.ts1)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            value = self.parameters[message.param_id]
            form = mavlink.MAV_PARAM_TYPE_INT32 if isinstance(value, int) else mavlink.MAV_PARAM_TYPE_REAL32
            if isinstance(value, int) and self.kind == PX4:
                (value,) = struct.unpack("<f", struct.pack("<i", value))
            self._mav.param_value_send(message.param_id.encode(), value, form, len(self.parameters), 0)
        elif kind == "SET_GPS_GLOBAL_ORIGIN" and message.target_system == SYSTEM:
            self._mav.gps_global_origin_send(message.latitude, message.longitude, message.altitude)
        elif kind == "COMMAND_LONG" and message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._streams.add(int(message.param1))
        elif kind == "COMMAND_LONG" and message.param1 == mavlink.MAVLINK_MSG_ID_ATTITUDE:
            self._mav.attitude_send(self.boot_ns() // 10**6, self.roll, 0.0, 1.0, 0.0, 0.0, 0.0)


class Quadrotor:
    """Its thrust follows the command with a lag and tilts it, and gusts push it. The world's z axis is up."""

    def __init__(self, side_m):
        self.position, self.velocity, self.R, self.stamp_ns = np.zeros(3), np.zeros(3), np.eye(3), START_NS
        self._thrust, self._wanted, self._gust = np.array([0.0, 0.0, 9.81]), np.array([0.0, 0.0, 9.81]), np.zeros(3)
        self._rng, self._poses = np.random.default_rng(30), []
        room = Room(np.array([-2.5, -side_m - 2.5, -1.5]), np.array([side_m + 3.0, 2.5, 1.8]))
        self._renderer = Renderer(RIG.left, room, make_texture(np.random.default_rng(0)))

    def fly(self, acceleration, light=1.0):
        """The samples and the frame of a tenth of a second under a command in the world's axes."""
        stamps, readings, self._poses, step_s = [], [], [], 0.005
        for _ in range(20):
            self._wanted += (acceleration + np.array([0.0, 0.0, 9.81]) - self._wanted) * step_s / 0.05
            self._gust += -self._gust * step_s / 2.0 + self._rng.normal(0, 0.05 * step_s**0.5, 3)
            before = self._thrust + self._gust
            self._thrust = self._thrust + (self._wanted - self._thrust) * step_s / 0.05
            force = self._thrust + self._gust
            change = ((before + force) / 2 - (0.0, 0.0, 9.81)) * step_s
            self.position = self.position + (self.velocity + change / 2) * step_s
            self.velocity = self.velocity + change
            R, next_R = (
                _tilted(self._thrust + ahead * (self._wanted - self._thrust) * step_s / 0.05) for ahead in (0, 1)
            )
            rate = Rotation.from_matrix(self.R.T @ next_R).as_rotvec() / (2 * step_s)
            self.R, self.stamp_ns = R, self.stamp_ns + 5_000_000
            stamps.append(self.stamp_ns)
            readings.append(np.append(rate + 0.002, force @ R + 0.03))
            self._poses.append(Pose(R, self.position))
        noise = self._rng.normal(0, np.repeat([0.003, 0.05], 3), (20, 6))
        images = [light * self._renderer.render(self._poses[-3] @ each) for each in (RIG.T_imu_left, RIG.T_imu_right)]
        images = [np.clip(image + self._rng.normal(0.5, 1.0, image.shape), 0, 255).astype(np.uint8) for image in images]
        return ImuSamples(np.array(stamps), np.array(readings) + noise), Frame(stamps[-3], *images)


def _tilted(thrust):
    up = thrust / np.linalg.norm(thrust)
    left = np.cross(up, (1.0, 0.0, 0.0))
    left /= np.linalg.norm(left)
    return np.column_stack([np.cross(left, up), left, up])
