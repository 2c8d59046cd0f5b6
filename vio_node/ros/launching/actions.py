"""Turns a launch plan into launch actions: the only importer of launch and launch_ros."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    GroupAction,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription
from vio_node.errors import InputError
from vio_node.ros import graph
from vio_node.ros.launching.plan import Arguments, DriverStart, Plan, drop_opencvs_qt_variables, is_installed, rviz_file
from vio_node.ros.launching.watcher import STOP_TIMEOUT_S


def describe(arguments: Arguments, make_plan: Callable[[Mapping[str, str]], Plan]) -> LaunchDescription:
    """A launch description that declares these arguments, and starts what `make_plan` makes of their values."""

    def actions(context: Any) -> list[Any]:
        return _actions(make_plan({name: context.launch_configurations[name] for name in arguments}))

    declared = [
        DeclareLaunchArgument(name, default_value=value, description=text) for name, (value, text) in arguments.items()
    ]
    # In a group, our arguments and variables do not leak into a launch file that includes this one.
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=actions)])])


def _actions(plan: Plan) -> list[Any]:
    drop_opencvs_qt_variables()
    actions = _dds_variables(plan)
    namespace = plan.graph.namespace
    # Untyped text would be read again as YAML.
    parameters = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in plan.graph.parameters.items()
    }
    for name in plan.graph.nodes:
        program, arguments = graph.program_of(name)
        actions.append(
            Node(
                package="vio_node",
                executable=program,
                arguments=arguments,
                namespace=namespace,
                parameters=[parameters],
                remappings=list(plan.remappings.items()),
                output="screen",
                respawn=True,
                respawn_delay=0.2,
                sigterm_timeout=f"{STOP_TIMEOUT_S:g}",
            )
        )
    for other in plan.others:
        if not is_installed(other.package):
            raise InputError(f"the package {other.package} is not installed")
        actions.append(
            Node(
                package=other.package,
                executable=other.program,
                name=other.name,
                namespace=namespace,
                parameters=[dict(other.parameters)],
                output="screen",
            )
        )
    if plan.driver is not None:
        actions.append(_driver(plan.driver, plan))
    if plan.rviz and not is_installed("rviz2"):
        actions.append(LogInfo(msg="rviz2 is not installed, so the nodes run without it"))
    elif plan.rviz:
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=namespace,
                arguments=["-d", str(rviz_file(plan))],
                parameters=[{"use_sim_time": plan.graph.parameters["use_sim_time"]}],
            )
        )
    if plan.player:
        actions.append(ExecuteProcess(cmd=plan.player, name="player", output="screen"))
    return actions


def _dds_variables(plan: Plan) -> list[Any]:
    variables = graph.dds_environment(nodes=plan.graph.nodes)
    return [SetEnvironmentVariable(name, value) for name, value in variables.items()]


def _driver(start: DriverStart, plan: Plan) -> Any:
    if not is_installed(start.package):
        raise InputError(f"the camera's driver, {start.package}, is not installed")
    if start.parameters is not None:
        parameters = [str(start.parameters)]
        return Node(
            package=start.package, executable=start.program, namespace="camera", name="camera", parameters=parameters
        )
    file = PathJoinSubstitution([FindPackageShare(start.package), "launch", start.program])
    included = IncludeLaunchDescription(PythonLaunchDescriptionSource(file), launch_arguments=start.arguments.items())
    # Without forwarding, it does not take our `namespace` or `params_file` for its own. Nor our variables.
    return GroupAction([*_dds_variables(plan), included], forwarding=False)
