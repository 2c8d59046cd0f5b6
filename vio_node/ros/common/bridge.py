"""Images to and from messages: through cv_bridge where it is installed, with the same result without it."""

from __future__ import annotations

from array import array
from typing import Any

from sensor_msgs.msg import Image

from vio_node.geometry.arrays import Array
from vio_node.io import images

# cv_bridge scales 16 bits to 8 by their full range, and knows fewer encodings, so it gets only these.
_PLAIN_ENCODINGS = {"uint8": "mono8", "uint16": "16UC1", "float32": "32FC1"}
_BRIDGED_CHANNELS = {"rgb8": 3, "bgr8": 3, "rgba8": 4, "bgra8": 4}


def _load_bridge() -> Any:
    try:
        from cv_bridge import CvBridge

        return CvBridge()
    # Built for the system's NumPy, it fails in any of these ways under another.
    except (ImportError, AttributeError, SystemError):
        return None


CV_BRIDGE = _load_bridge()


def to_grey(message: Any, topic: str) -> Array:
    """An Image or a CompressedImage as 8-bit grey."""
    if CV_BRIDGE is not None and _suits_bridge(message):
        return CV_BRIDGE.imgmsg_to_cv2(message, "mono8")
    return images.from_message(message, topic)


def to_message(image: Array, header: Any) -> Image:
    """An Image message of a grey or a BGR image."""
    height, width = image.shape[:2]
    encoding = _PLAIN_ENCODINGS[image.dtype.name] if image.ndim == 2 else "bgr8"
    if CV_BRIDGE is not None:
        message = CV_BRIDGE.cv2_to_imgmsg(image, encoding)
        message.header = header
        return message
    data = array("B", image.tobytes())
    return Image(header=header, height=height, width=width, encoding=encoding, step=len(data) // height, data=data)


def _suits_bridge(message: Any) -> bool:
    """Whether it is a sound colour image without padding. Any other gets our own reading, and our own errors."""
    channels = _BRIDGED_CHANNELS.get(getattr(message, "encoding", ""))
    if channels is None or message.step != channels * message.width:
        return False
    return 0 < len(message.data) == message.step * message.height <= channels * images.MAX_PIXELS
