import json
import re
import shutil

import pytest
import yaml
from helpers import ROOT, vio

from vio_node.errors import InputError
from vio_node.io.calibration.loading import load_rig
from vio_node.ros import graph
from vio_node.ros.launching.floor_robot import FLOOR_ROBOT_ARGUMENTS, plan_floor_robot
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, REPLAY_ARGUMENTS, plan_live, plan_replay, rviz_file


def arguments(declared, **given):
    return {name: str(given.get(name, default)) for name, (default, _) in declared.items()}


def test_launch_arguments_override_the_parameter_file(simulated):
    given = {"calibration": simulated, "left": "/a", "params_file": ROOT / "config/vio.yaml", "namespace": "one"}
    plan = plan_live(arguments(LIVE_ARGUMENTS, **given, rviz="true", use_sim_time="true"))
    parameters = plan.graph.parameters
    assert (parameters["topics.left"], parameters["topics.imu"], parameters["use_sim_time"]) == ("/a", "imu0", True)
    assert (plan.graph.namespace, plan.graph.nodes, plan.rviz) == ("/one", graph.NODES, True)


def test_bad_arguments_are_refused_before_any_node_starts(simulated):
    with pytest.raises(InputError, match="not a valid ROS topic"):
        plan_live(arguments(LIVE_ARGUMENTS, calibration=simulated, imu="my imu"))


def test_a_replay_takes_topics_and_calibration_from_the_bag(tmp_path):
    vio("simulate", "--out", tmp_path / "bag", "--format", "mcap", "--duration", 0.5)
    plan = plan_replay(arguments(REPLAY_ARGUMENTS, bag=tmp_path / "bag", rate=2))
    parameters = plan.graph.parameters
    assert "/cam1/image_raw" in f"{parameters} {plan.player}"
    assert parameters["use_sim_time"]
    assert load_rig(graph.calibration_files(parameters["calibration"])).baseline_m == pytest.approx(0.11)
    assert "play" in plan.player
    assert plan.player[-2:] == ["--rate", "2"]


def test_rviz_shows_topics_that_the_nodes_publish():
    displays = yaml.safe_load((ROOT / "config/vio.rviz").read_text())["Visualization Manager"]["Displays"]
    shown = {display["Topic"]["Value"] for display in displays if "Topic" in display and display["Enabled"]}
    mapped = {graph.MAP_PATH, graph.MAP_CLOUD, graph.LOOPS, graph.FLOOR_PLAN}
    assert shown == {graph.POSE, graph.PATH, graph.LANDMARKS, graph.ELLIPSOIDS, graph.TRACKED_IMAGE, *mapped}


def test_rviz_gets_the_rigs_frames_and_only_displays_that_will_be_fed(tmp_path):
    def manager(**given):
        file = rviz_file(plan_live(arguments(LIVE_ARGUMENTS, **given)))
        return yaml.safe_load(file.read_text())["Visualization Manager"]

    def topics(**given):
        return {display["Topic"]["Value"] for display in manager(**given)["Displays"] if "Topic" in display}

    alone = {graph.POSE, graph.PATH, graph.LANDMARKS, graph.ELLIPSOIDS, graph.TRACKED_IMAGE}
    assert topics() == alone
    assert topics(pair="/rear/left /rear/right") == {*alone, "vio/tracked_image_1"}
    assert topics(map="true") > {*alone, graph.FLOOR_PLAN, graph.DENSE_CLOUD}
    (tmp_path / "frames.yaml").write_text("/**: {ros__parameters: {output: {map_frame: a/map, base_frame: a/base}}}")
    named = manager(params_file=tmp_path / "frames.yaml")
    assert (named["Global Options"]["Fixed Frame"], named["Views"]["Current"]["Target Frame"]) == ("a/map", "a/base")


def test_the_foxglove_layout_places_every_panel_and_shows_our_topics():
    layout = json.loads((ROOT / "config/foxglove.json").read_text())
    assert all(f'"{panel}"' in json.dumps(layout["layout"]) for panel in layout["configById"])
    ours = {f"/{value}" for value in vars(graph).values() if isinstance(value, str)}
    assert set(layout["configById"]["3D!world"]["topics"]) <= ours


def test_the_recipe_for_robot_localization_is_ours_to_load_and_keeps_odom_level(tmp_path):
    ours, theirs = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/integration.md").read_text(), re.DOTALL)[:2]
    (tmp_path / "ours.yaml").write_text(ours)
    plan = plan_live(arguments(LIVE_ARGUMENTS, params_file=tmp_path / "ours.yaml"))
    assert not plan.graph.parameters["output.publish_tf"]
    parameters = yaml.safe_load(theirs)["ekf_filter_node"]["ros__parameters"]
    assert parameters["odom0"] == f"/{graph.ODOMETRY}"
    assert parameters["odom0_config"][:6] == [False, False, False, True, True, False]


def test_the_sample_calibration_loads():
    assert load_rig([ROOT / "examples/calibration.yaml"]).baseline_m == pytest.approx(0.11)


def test_one_command_line_serves_a_floor_robots_first_day_and_the_next(simulated_map, tmp_path):
    given = arguments(FLOOR_ROBOT_ARGUMENTS, site=tmp_path / "site")
    first = plan_floor_robot(given)
    assert first.graph.parameters["output.localiser"] and graph.MAPPER in first.graph.nodes
    assert first.remappings == {graph.FLOOR_PLAN: "map"} and not first.others
    shutil.copy(simulated_map / "room.viomap", first.graph.parameters["map.save"])
    shutil.copy(simulated_map / "map.yaml", first.graph.parameters["map.export"])
    later = plan_floor_robot(given)
    server, manager = later.others
    assert server.parameters["yaml_filename"] == str(tmp_path / "site/map.yaml") and not later.remappings
    assert manager.parameters["node_names"] == [server.name]
