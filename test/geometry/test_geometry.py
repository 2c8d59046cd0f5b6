import cv2
import numpy as np
import pytest
from helpers import numerical_jacobian
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from vio_node.geometry import rotations
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose, move_on_body
from vio_node.geometry.rectification import Rectifier
from vio_node.simulation.sensors import LENSES, make_rig

vectors = arrays(float, 3, elements=st.floats(-1.8, 1.8))
poses = st.builds(lambda turn, shift: Pose(rotations.exp(turn), shift), vectors, vectors)


@given(vectors, st.sampled_from([1.0, 1e-9, 0.0]))
def test_exp_agrees_with_scipy_and_log_undoes_it(vector, scale):
    R = rotations.exp(vector * scale)
    assert_allclose(R, Rotation.from_rotvec(vector * scale).as_matrix(), atol=1e-14)
    assert_allclose(rotations.log(R), vector * scale, atol=1e-9)
    assert_allclose(rotations.from_quaternion(rotations.to_quaternion(R[None])), R[None], atol=1e-14)
    assert_allclose(Rotation.from_quat(rotations.quaternion_of(R)).as_matrix(), R, atol=1e-14)


@given(poses, poses, vectors)
def test_poses_form_a_group(a, b, point):
    assert_allclose((a @ b).apply(point), a.apply(b.apply(point)), atol=1e-12)
    assert_allclose((a @ a.inverse()).matrix(), np.eye(4), atol=1e-12)


@given(vectors.filter(lambda vector: np.linalg.norm(vector) > 0.1))
def test_level_turns_up_onto_z(up):
    R = rotations.level(up)
    assert_allclose(R @ up, [0, 0, np.linalg.norm(up)], atol=1e-12)
    assert np.linalg.det(R) == pytest.approx(1)


@given(poses, poses)
def test_a_lever_arm_moves_the_covariance(T_world_a, T_a_b):
    def moved(error):
        pose = Pose(rotations.exp(error[3:]) @ T_world_a.R, T_world_a.t + error[:3]) @ T_a_b
        return np.concatenate([pose.t, error[3:]])

    J, P = numerical_jacobian(moved, 6), np.diag([1.0, 2, 3, 4, 5, 6])
    assert_allclose(move_on_body(T_world_a, P, T_a_b)[1], J @ P @ J.T, atol=1e-6)


@given(poses, poses)
def test_frames_are_found_across_branches(T_base_a, T_base_b):
    tree = FrameTree()
    tree.add("/base", "a", T_base_a)
    tree.add("base", "b", T_base_b)
    assert_allclose(tree.lookup("a", "b").matrix(), (T_base_a.inverse() @ T_base_b).matrix(), atol=1e-12)
    assert tree.lookup("a", "elsewhere") is None


@pytest.mark.parametrize(("lens", "project"), [("radtan", cv2.projectPoints), ("fisheye", cv2.fisheye.projectPoints)])
def test_projection_agrees_with_opencv(lens, project):
    camera, rays = LENSES[lens], np.random.default_rng(0).uniform((-1, -1, 1.5), (1, 1, 3), (50, 3))
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    expected = project(rays[None], np.zeros(3), np.zeros(3), K, np.array(camera.coefficients))[0]
    assert_allclose(camera.project(rays), expected.reshape(-1, 2), atol=1e-8)


@pytest.mark.parametrize("lens", LENSES)
def test_rectification_inverts_projection_and_knows_its_derivative(lens):
    camera = LENSES[lens]
    rectifier = Rectifier(camera, rotations.exp(np.array([0.01, -0.02, 0.03])))
    pixels = np.random.default_rng(0).uniform(8, (camera.width - 8, camera.height - 8), (500, 2))
    points, jacobians = rectifier.rectify(pixels)
    usable = np.isfinite(points[:, 0])
    assert usable.mean() > 0.65
    assert_allclose(rectifier.pixels(points[usable]), pixels[usable], atol=0.01)
    inverse = numerical_jacobian(lambda nudge: rectifier.pixels(points[usable] + nudge), 2)
    assert abs(inverse @ jacobians[usable] - np.eye(2)).max() < 0.03


def test_the_rectified_baseline_lies_along_x():
    rig = make_rig()
    assert_allclose(rig.T_imu_rectified.inverse().apply(rig.T_imu_right.t), [rig.baseline_m, 0, 0], atol=1e-12)
