"""What diff_drive.launch.py starts: our nodes as a floor robot's localiser, and Nav2's map server."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from vio_node.resources import config_file
from vio_node.ros import graph
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, Arguments, OtherNode, Plan, plan_live

_SET_BY_THE_SITE = ("map", "vio_map", "load_map", "save_map")
FLOOR_ROBOT_ARGUMENTS: Arguments = {
    "site": ("~/.ros/vio_site", "The folder of this site's map and floor plan. It is made on the first day."),
    **{name: argument for name, argument in LIVE_ARGUMENTS.items() if name not in _SET_BY_THE_SITE},
}


def plan_floor_robot(arguments: Mapping[str, str]) -> Plan:
    """On the first day there is no floor plan to serve, so the mapper's own is the topic `map`."""
    site = Path(arguments["site"]).expanduser().resolve()
    map_file = str(site / "site.viomap")
    given = {**arguments, "map": "", "vio_map": "", "load_map": map_file, "save_map": map_file}
    given["vio_params_file"] = arguments["vio_params_file"] or str(config_file("diff_drive.yaml"))
    plan = plan_live(given)
    parameters = {**plan.graph.parameters, "map.export": str(site)}
    plan = replace(plan, graph=replace(plan.graph, parameters=parameters))
    if not ((site / "map.yaml").exists() and Path(map_file).exists()):
        return replace(plan, remappings={graph.FLOOR_PLAN: "map"})
    clock = {"use_sim_time": parameters["use_sim_time"]}
    frame = graph.settings_of(parameters).output.map_frame
    served = {"yaml_filename": str(site / "map.yaml"), "frame_id": frame}
    managed = {"autostart": True, "node_names": ["map_server"]}
    others = [
        OtherNode("nav2_map_server", "map_server", "map_server", served | clock),
        OtherNode("nav2_lifecycle_manager", "lifecycle_manager", "lifecycle_manager_map", managed | clock),
    ]
    return replace(plan, others=others)
