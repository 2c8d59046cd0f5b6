# Sourced by the other scripts: sets up .environment on first use, keeps the build current, and activates both.
# VIO_ENVIRONMENT moves that folder, and PYTHON chooses the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
environment=${VIO_ENVIRONMENT:-$root/.environment}/${ROS_DISTRO:-pypi}
"${PYTHON:-python3}" "$root/scripts/prepare.py" "$environment" "$@" >&2

export PATH="$environment/venv/bin:$PATH"
[ -n "${ROS_DISTRO:-}" ] || export AMENT_PREFIX_PATH="$environment/venv"
# colcon's own setup script would start Python again on every call.
export AMENT_PREFIX_PATH="$environment/install:$AMENT_PREFIX_PATH"
export LD_LIBRARY_PATH="$environment/install/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
# The checkout comes first, so an edit takes effect without a build.
export PYTHONPATH="$root:$(cat "$environment/python_path")${PYTHONPATH:+:$PYTHONPATH}"
# Without cached bytecode, every process that a test or a launch starts would compile the package again.
unset PYTHONDONTWRITEBYTECODE
