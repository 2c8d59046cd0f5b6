"""Fits the shipped RViz configuration to a rig. It imports no ROS."""

from __future__ import annotations

import copy
from typing import Any

import yaml

from vio_node.resources import config_file
from vio_node.ros import graph
from vio_node.settings import Settings

_MAPPER_TOPICS = (graph.MAP_PATH, graph.MAP_CLOUD, graph.DENSE_CLOUD, graph.LOOPS, graph.FLOOR_PLAN)


def configuration(settings: Settings) -> dict[str, Any]:
    """config/vio.rviz with the rig's frames, an image for each camera, and the mapper's displays only if it runs.

    RViz opens a panel even for an image that is switched off, and warns of a floor plan that never comes.
    """
    document = yaml.safe_load(config_file("vio.rviz").read_text())
    manager = document["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = settings.output.map_frame
    manager["Views"]["Current"]["Target Frame"] = settings.output.base_frame
    displays = []
    for display in manager["Displays"]:
        topic = display.get("Topic", {}).get("Value")
        if topic == graph.TRACKED_IMAGE:
            displays += _images(display, settings)
        elif settings.map.wanted() or topic not in _MAPPER_TOPICS:
            displays.append(display)
    manager["Displays"] = displays
    return document


def _images(first: dict[str, Any], settings: Settings) -> list[dict[str, Any]]:
    if not settings.topics.has_images():
        return []
    images = [first]
    for camera in range(1, len(settings.topics.per_camera())):
        image = copy.deepcopy(first)
        image["Name"] = f"{first['Name']} of camera {camera}"
        image["Topic"]["Value"] = graph.of_camera(graph.TRACKED_IMAGE, camera)
        images.append(image)
    return images
