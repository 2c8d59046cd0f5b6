"""The pip build. colcon uses CMakeLists.txt, which also builds the messages."""

from setuptools import Extension, find_packages, setup

KERNELS = {
    "geometry": "lenses",
    "inertial": "increments",
    "tracking.patches": "patches",
    "estimators.ekf.landmarks": "landmarks",
}

setup(
    name="vio_node",
    version="0.1.0",
    description="Stereo-inertial odometry: pose, covariance and landmarks from a stereo camera and an IMU.",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=[*find_packages(include=["vio_node", "vio_node.*"]), "vio_node.config"],
    package_dir={"vio_node.config": "config"},
    package_data={"vio_node": ["py.typed", "kernel.h"], "vio_node.config": ["*"]},
    # Without a compiler the install still succeeds, and NumPy stands in for the kernels.
    ext_modules=[
        Extension(
            f"vio_node.{package}._{kernel}",
            [f"vio_node/{package.replace('.', '/')}/{kernel}.c"],
            depends=["vio_node/kernel.h"],
            extra_compile_args=["-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"],
            libraries=["m"],
            optional=True,
        )
        for package, kernel in KERNELS.items()
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "opencv-python-headless>=4.5.4",
        "pyyaml>=5.4",
        "tqdm",
        "plotly>=5",
        "rosbags>=0.11",
    ],
    extras_require={"rerun": ["rerun-sdk>=0.23"], "mavlink": ["pymavlink>=2.4.37", "pyserial"]},
    entry_points={"console_scripts": ["vio = vio_node.cli.main:main"]},
)
