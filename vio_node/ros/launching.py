"""Turns a launch plan into launch actions: the only importer of launch and launch_ros."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, SetEnvironmentVariable
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from vio_node.resources import config_file
from vio_node.ros import graph
from vio_node.ros.launch_plan import Arguments, Plan
from vio_node.ros.runner import STOP_TIMEOUT_S


def describe(arguments: Arguments, make_plan: Callable[[Mapping[str, str]], Plan]) -> LaunchDescription:
    """A launch description that declares these arguments, and starts what `make_plan` makes of their values."""

    def actions(context: Any) -> list[Any]:
        return _actions(make_plan({name: context.launch_configurations[name] for name in arguments}))

    declared = [
        DeclareLaunchArgument(name, default_value=value, description=text) for name, (value, text) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=actions)])


def _actions(plan: Plan) -> list[Any]:
    actions = [
        SetEnvironmentVariable(name, value) for name, value in graph.dds_environment(nodes=plan.graph.nodes).items()
    ]
    namespace = plan.graph.namespace
    # Untyped text would be read again as YAML.
    parameters = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in plan.graph.parameters.items()
    }
    for name in plan.graph.nodes:
        actions.append(
            Node(
                package="vio_node",
                executable=name,
                namespace=namespace,
                parameters=[parameters],
                output="screen",
                respawn=True,
                respawn_delay=0.2,
                sigterm_timeout=f"{STOP_TIMEOUT_S:g}",
            )
        )
    if plan.rviz:
        settings = graph.settings_of(plan.graph.parameters)
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=namespace,
                arguments=["-d", str(config_file("vio.rviz")), "-f", settings.output.map_frame],
                parameters=[{"use_sim_time": plan.graph.parameters["use_sim_time"]}],
            )
        )
    if plan.player:
        actions.append(ExecuteProcess(cmd=plan.player, name="player", output="screen"))
    return actions
