"""Images to and from messages. cv_bridge takes the encodings that NumPy views do not."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np
from sensor_msgs.msg import Image

from vio_node.geometry.arrays import Array
from vio_node.io import images


def to_grey(message: Any, topic: str) -> Array:
    """An Image or a CompressedImage as 8-bit grey."""
    try:
        return images.from_message(message, topic)
    except images.UnknownEncodingError as unknown:
        try:
            from cv_bridge import CvBridge

            return np.ascontiguousarray(CvBridge().imgmsg_to_cv2(message, "mono8"))
        except (ImportError, TypeError, ValueError, RuntimeError) as error:  # CvBridgeError is a TypeError
            raise unknown from error


def to_message(image: Array, header: Any) -> Image:
    """An Image message of a grey or a BGR image."""
    height, width = image.shape[:2]
    encoding = "mono8" if image.ndim == 2 else "bgr8"
    data = array("B", image.tobytes())
    return Image(header=header, height=height, width=width, encoding=encoding, step=len(data) // height, data=data)
