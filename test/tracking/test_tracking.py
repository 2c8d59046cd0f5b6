import cv2
import numpy as np
import pytest
from helpers import numerical_jacobian
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from vio_node.geometry import rotations
from vio_node.geometry.arrays import homogeneous
from vio_node.geometry.pose import Pose
from vio_node.geometry.rectification import Rectifier
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import TrackerSettings
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.scene import make_texture
from vio_node.simulation.sensors import LENSES, make_rig
from vio_node.tracking.frames import MISSING, Frame
from vio_node.tracking.patches import alignment as patches
from vio_node.tracking.patches.alignment import Pyramid
from vio_node.tracking.patches.curvature import between_lenses, by_perspective
from vio_node.tracking.tracker import StereoTracker
from vio_node.tracking.tracks import rays_of

IMAGE = make_texture(np.random.default_rng(0))[:400, :500].astype(np.uint8)


def track(simulation, change=lambda frame: frame, **settings):
    tracker = StereoTracker(simulation.rig, TrackerSettings(**settings))
    tracker.add_imu(simulation.imu)
    return [tracker.track(change(event)) for event in simulation.events() if not isinstance(event, ImuSamples)]


def errors_px(simulation, frames):
    """Of the last frame's positions against the points first seen in the first, and of its disparities."""
    rig, first, last = simulation.rig, frames[0], frames[-1]
    start, *_, end = (view[2] @ rig.T_imu_rectified for view in simulation.views())

    def on_walls(pose, points):
        rays = homogeneous(points) @ pose.R.T
        return pose.t + rays * simulation.room.reach(pose.t, rays.T).min(axis=0)[:, None]

    _, old, new = np.intersect1d(first.ids, last.ids, return_indices=True)
    local = end.inverse().apply(on_walls(start, first.left[old]))
    depth = end.inverse().apply(on_walls(end, last.left))[:, 2]
    disparity = last.left[:, 0] - last.right[:, 0] - rig.baseline_m / depth
    position = np.linalg.norm(local[:, :2] / local[:, 2:] - last.left[new], axis=1)
    return position * rig.left.fx, abs(disparity[np.isfinite(disparity)]) * rig.left.fx


@pytest.mark.parametrize("lens", LENSES)
def test_features_are_spread_stable_and_sub_pixel(lens):
    simulation = Simulation(make_rig(lens), Scenario(duration_s=0.8))
    frames = track(simulation)
    position, disparity = errors_px(simulation, frames)
    assert len(position) > 25
    assert np.median(position) < 0.25
    assert len(disparity) > 55
    assert np.median(disparity) < 0.15
    assert np.histogram2d(*frames[0].left.T, 2, [(-4, 4), (-4, 4)])[0].min() >= 8
    assert all((np.diff(frame.ids) > 0).all() for frame in frames)


def test_a_right_image_off_its_epipolar_lines_gives_no_matches():
    simulation = Simulation(make_rig(), Scenario(duration_s=0.05))
    (frame,) = track(simulation, lambda frame: Frame(frame.stamp_ns, frame.left, np.roll(frame.right, 12, axis=0)))
    assert len(frame) < 15


def test_one_fisheye_gives_no_corner_past_the_edge_of_what_can_be_rectified():
    rig = make_rig("fisheye").left_only()
    tracker = StereoTracker(rig, TrackerSettings(max_features=400))
    rng = np.random.default_rng(0)
    for second in range(20):
        squares = rng.integers(0, 256, (rig.left.height // 6 + 2, rig.left.width // 6 + 2), np.uint8)
        image = np.kron(squares, np.ones((6, 6), np.uint8))[second % 6 :, second // 4 :]
        image = image[: rig.left.height, : rig.left.width].copy()
        features = tracker.track(Frame(second * 10**10, image, MISSING))
        assert len(features) > 100
        assert np.isfinite(features.left).all()


def test_features_on_something_that_recedes_do_not_pile_up():
    rig = make_rig().left_only()
    tracker = StereoTracker(rig, TrackerSettings())
    size = rig.left.width, rig.left.height
    lorry = cv2.resize(IMAGE[:120, :190], size, interpolation=cv2.INTER_CUBIC)
    for step in range(75):
        shrinking = cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), 0, 0.975**step)
        tracker.track(Frame(step * 5 * 10**7, cv2.warpAffine(lorry, shrinking, size, borderValue=128), MISSING))
    assert len(tracker.tracks) > 10
    assert (squareform(pdist(tracker.tracks.pixels)) < 20).sum(axis=1).max() < 10


def test_a_restarted_tracker_uses_new_ids():
    simulation = Simulation(make_rig(), Scenario(duration_s=0.1))
    later = track(simulation, lambda frame: Frame(frame.stamp_ns + 10**8, frame.left, frame.right))
    assert later[0].ids.min() > track(simulation)[-1].ids.max()


@pytest.mark.skipif(not patches.COMPILED, reason="the kernel is not built")
def test_the_kernel_and_numpy_agree():
    rng = np.random.default_rng(0)
    pixels, shapes = rng.uniform(40, 360, (60, 2)), np.eye(2) + rng.normal(0, 0.05, (60, 2, 2))
    guesses, places = pixels + rng.normal(0, 0.7, (60, 2)), rng.uniform(-30, 530, (60, 7, 2))
    curvatures = rng.normal(0, 0.001, (60, 2, 2, 2))
    results = []
    for compiled in (True, False):
        image = Pyramid(IMAGE, 3, compiled)
        cuts = image.cut(pixels, shapes)
        fit = image.refine(cuts, guesses, np.eye(2), 0.05, curvatures)
        followed = image.follow(image, pixels, np.eye(2), guesses + 3, (2, 1))[0]
        results.append((cuts, fit.pixels, fit.correlation, followed, image.correlate(cuts, places, 0)))
    for ours, reference in zip(*results, strict=True):
        assert np.quantile(abs(ours - reference), 0.95) < 0.02
    assert np.median(abs(results[0][1] - pixels)) < 0.05


@pytest.mark.parametrize("compiled", [True, False])
def test_wild_coordinates_stay_inside_the_image(compiled):
    wild = np.array([[np.nan, 0], [np.inf, -np.inf], [1e30, 1e30], [-5, 399.9], [499.9, 399.9]])
    with np.errstate(all="ignore"):
        cuts = Pyramid(np.full((400, 500), 7, np.uint8), 1, compiled).cut(wild)
    assert_allclose(cuts, 7, atol=1e-4)


@pytest.mark.parametrize("lens", ["radtan", "rectified"])
def test_tracks_do_not_creep_outward_in_a_corridor(lens):
    simulation = Simulation(make_rig(lens, halved=True), Scenario("corridors", 6.0, camera_hz=10.0))
    poses = [view.T_world_imu @ simulation.rig.T_imu_rectified for view in simulation.views()]
    first_seen, outward_px = {}, []
    for number, (features, pose) in enumerate(zip(track(simulation), poses, strict=True)):
        rays = homogeneous(features.left) @ pose.R.T
        hits = pose.t + rays * simulation.room.reach(pose.t, rays.T).min(axis=0)[:, None]
        for key, point, hit in zip(features.ids.tolist(), features.left, hits, strict=True):
            born, place = first_seen.setdefault(key, (number, hit))
            if number - born >= 12:
                true = pose.inverse().apply(place)
                outward_px.append((point - true[:2] / true[2]) @ point / np.linalg.norm(point) * simulation.rig.left.fx)
    # Flat patches creep by 0.2 px and more.
    assert abs(np.median(outward_px)) < 0.12


def test_the_curvature_is_the_second_order_part_of_the_true_map():
    rectifier = Rectifier(LENSES["radtan"], np.eye(3))
    T_new_old = Pose(rotations.exp(np.array([0.05, -0.1, 0.05])), np.array([0.1, 0.0, -0.4]))
    homography = T_new_old.R + np.outer(T_new_old.t, (0.1, 1.0, 0.2))
    anchor = np.array([[470.0, 330.0]])

    def moved(step):
        return rectifier.camera.project(rectifier.camera.unproject(anchor + step) @ homography.T)[0]

    pixel, shape = moved(0.0)[None], numerical_jacobian(moved, 2, 1.0)[None]
    true = (
        numerical_jacobian(lambda first: numerical_jacobian(lambda second: moved(first + second), 2, 1.0), 2, 1.0) / 2
    )
    rays = T_new_old.R @ rays_of(*rectifier.rectify(anchor))
    ours = between_lenses(rectifier.curvatures(anchor), rectifier.curvatures(pixel), shape)
    ours += by_perspective(rays, *rectifier.rectify(pixel), shape)
    assert_allclose((ours[0] + ours[0].swapaxes(1, 2)) / 2, true, atol=0.03 * abs(true).max())
