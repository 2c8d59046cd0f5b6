cmake_minimum_required(VERSION 3.16)
project(vio_node)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/ControlOdometry.msg
  msg/EstimatorState.msg
  msg/Fixes.msg
  msg/Head.msg
  msg/ImuBatch.msg
  msg/ImuWindow.msg
  msg/Keyframe.msg
  msg/MapFit.msg
  msg/MapState.msg
  msg/SensorHealth.msg
  msg/Status.msg
  msg/StereoFeatures.msg
  msg/Travel.msg
  msg/Wheels.msg
  srv/MapPath.srv
  srv/RemoveLoop.srv
  srv/SetPose.srv
  DEPENDENCIES geometry_msgs std_msgs
)

# The messages have claimed the Python package's name, which rules out ament_python_install_package.
ament_get_python_install_dir(python_dir)
set(package_dir ${python_dir}/${PROJECT_NAME})
install(DIRECTORY vio_node/ DESTINATION ${package_dir} FILES_MATCHING PATTERN "*.py" PATTERN "py.typed" PATTERN "__pycache__" EXCLUDE)

install(DIRECTORY config DESTINATION ${package_dir})
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)

# The kernels are loaded with ctypes. setup.py has the same list and flags.
execute_process(
  COMMAND ${Python3_EXECUTABLE} -c "import sysconfig; print(sysconfig.get_paths()['include'], end='')"
  OUTPUT_VARIABLE python_headers
)
foreach(source geometry/lenses inertial/increments tracking/patches/patches estimators/ekf/landmarks/landmarks)
  get_filename_component(kernel ${source} NAME)
  get_filename_component(folder ${source} DIRECTORY)
  add_library(${kernel} MODULE vio_node/${source}.c)
  set_target_properties(${kernel} PROPERTIES PREFIX "_")
  target_include_directories(${kernel} PRIVATE ${python_headers})
  target_compile_options(${kernel} PRIVATE -O3 -fopenmp-simd -fno-math-errno -fno-trapping-math)
  target_link_libraries(${kernel} m)
  install(TARGETS ${kernel} LIBRARY DESTINATION ${package_dir}/${folder})
endforeach()

foreach(program vio stereo_tracker imu_buffer estimator mapper autopilot)
  configure_file(scripts/entry_point.in programs/${program} @ONLY)
  install(PROGRAMS ${CMAKE_CURRENT_BINARY_DIR}/programs/${program} DESTINATION lib/${PROJECT_NAME})
endforeach()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
