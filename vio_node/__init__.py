"""Stereo-inertial odometry for ROS 2. The supported interfaces are listed in docs/architecture.md."""

from pkgutil import extend_path

# A checkout would otherwise hide the messages and the kernel that colcon built under the same name.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"
