"""Files as other programs write them, and as they are damaged."""

import gzip
import json
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from helpers import VIO, shared, summary
from numpy.testing import assert_allclose

from vio_node.diagnosis.outcome import check_coverage, check_lever_arm
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig, read_parts
from vio_node.io.calibration.parts import assemble
from vio_node.io.calibration.remarks import notes_on
from vio_node.io.opening import open_recording, rig_for
from vio_node.io.text import columns
from vio_node.io.text.tables import read_file_names, read_numbers
from vio_node.sensors.wheels.formats import WheelLog
from vio_node.settings import DEFAULT_TOPICS
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig()
LENS = RIG.left
K = np.array([[LENS.fx, 0, LENS.cx], [0, LENS.fy, LENS.cy], [0, 0, 1]])
D = list(LENS.coefficients)
T_RIGHT_LEFT = RIG.T_imu_right.inverse() @ RIG.T_imu_left
WITHOUT_IMU = replace(DEFAULT_TOPICS, inertial=False, image_size="752x480")


def opencv_matrix(key, values):
    values = np.atleast_2d(values)
    size = f"  rows:{len(values)}\n  cols:{values.shape[1]}\n"
    return f"{key}: !!opencv-matrix\n{size}  dt: d\n  data:{values.ravel().tolist()}\n"


def orbslam():
    names = "fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2"
    lens = dict(zip(names, [LENS.fx, LENS.fy, LENS.cx, LENS.cy, *D], strict=True))
    text = '%YAML:1.0\nFile.version: "1.0"\nCamera.type: "PinHole"\nCamera.width: 752\nCamera.height:480\n'
    text += "".join(f"Camera{side}.{key}: {value}\n" for side in (1, 2) for key, value in lens.items())
    text += opencv_matrix("Stereo.T_c1_c2", T_RIGHT_LEFT.inverse().matrix())
    return text + opencv_matrix("IMU.T_b_c1", RIG.T_imu_left.matrix()) + "IMU.NoiseGyro: 1.7e-04\n"


def okvis():
    lens = f"""image_dimension: [752, 480], distortion_coefficients: {D}, distortion_type: radialtangential,
        focal_length: [{LENS.fx}, {LENS.fy}], principal_point:[{LENS.cx}, {LENS.cy}]"""
    cameras = "".join(f"  - {{T_SC: {pose.matrix().ravel().tolist()}, {lens}}}\n" for _, pose in RIG.lenses())
    return f"%YAML:1.0\ncameras:\n{cameras}imu_params:\n  sigma_g_c: 12.0e-4\n"


def opencv():
    matrices = {"M1": K, "D1": D, "M2": K, "D2": D, "R": T_RIGHT_LEFT.R, "T": T_RIGHT_LEFT.t}
    return "%YAML:1.0\n---\n" + "".join(opencv_matrix(*item) for item in matrices.items())


def zed():
    lens = f"fx={LENS.fx}\nfy={LENS.fy}\ncx={LENS.cx}\ncy={LENS.cy}\nk1={D[0]}\nk2={D[1]}\np1={D[2]}\np2={D[3]}\n"
    (x, y, z), (rx, cv, rz) = 1e3 * T_RIGHT_LEFT.t, rotations.log(T_RIGHT_LEFT.R)
    stereo = f"Baseline={-x}\nTY={y}\nTZ={z}\nRX_VGA={rx}\nCV_VGA={cv}\nRZ_VGA={rz}\n"
    return f"[LEFT_CAM_VGA]\n{lens}\n[RIGHT_CAM_VGA]\n{lens}\n[STEREO]\n{stereo}"


def depthai():
    def link(pose, socket):
        shift = dict(zip("xyz", 100 * pose.t, strict=True))
        return {"rotationMatrix": pose.R.tolist(), "translation": shift, "toCameraSocket": socket}

    lens = {
        "width": 1504,
        "height": 960,
        "intrinsicMatrix": (K * [[2], [2], [1]]).tolist(),
        "distortionCoeff": D + [0] * 10,
    }
    cameras = [
        [2, {**lens, "extrinsics": link(Pose.identity(), -1)}],
        [1, {**lens, "extrinsics": link(T_RIGHT_LEFT, 2)}],
    ]
    return json.dumps({"cameraData": cameras, "imuExtrinsics": link(RIG.T_imu_right.inverse(), 2)})


@pytest.mark.parametrize(
    ("form", "has_imu"), [(orbslam, True), (okvis, True), (opencv, False), (zed, False), (depthai, True)]
)
def test_other_programs_calibrations(form, has_imu, tmp_path):
    (tmp_path / "rig").write_text(form())
    rig = load_rig([tmp_path / "rig"], replace(WITHOUT_IMU, inertial=has_imu))
    rays = np.array([[0.5, -0.3, 1.0]])
    assert_allclose([rig.left.project(rays), rig.right.project(rays)], [LENS.project(rays)] * 2)
    assert_allclose((rig.T_imu_right.inverse() @ rig.T_imu_left).matrix(), T_RIGHT_LEFT.matrix(), atol=1e-9)
    if has_imu:
        assert_allclose(rig.T_imu_left.matrix(), RIG.T_imu_left.matrix(), atol=1e-9)


def test_a_calibration_without_a_size_asks_for_it(tmp_path):
    (tmp_path / "rig").write_text(opencv())
    with pytest.raises(InputError, match=r"topics\.image_size"):
        load_rig([tmp_path / "rig"])


@pytest.mark.parametrize("baseline", [(0.1, 0.0), (-0.1, 0.0), (0.0, 0.1), (0.06, -0.08)])
def test_camera_info_with_a_region_binning_and_any_baseline(baseline, tmp_path):
    for name, shift in (("left", (0, 0)), ("right", baseline)):
        P = np.column_stack([K, K @ (*-np.array(shift), 0)])
        fields = {"width": 752, "height": 480, "distortion_model": "plumb_bob", "d": D, "binning_x": 2, "binning_y": 2}
        fields |= {key: matrix.ravel().tolist() for key, matrix in (("k", K), ("r", np.eye(3)), ("p", P))}
        fields["roi"] = {"x_offset": 40, "y_offset": 20, "width": 640, "height": 400, "do_rectify": False}
        (tmp_path / name).write_text(yaml.safe_dump(fields) + "---\n")
    rig = load_rig([tmp_path / "left", tmp_path / "right"], WITHOUT_IMU)
    assert_allclose((rig.T_imu_left.inverse() @ rig.T_imu_right).t, [*baseline, 0], atol=1e-12)
    assert (rig.left.width, rig.left.height, rig.left.fx, rig.left.cx) == (320, 200, 227.5, 165.25)


def rig_and_notes(file, **topics):
    topics = replace(WITHOUT_IMU, **{"inertial": True, **topics})
    parts = read_parts([file], topics)
    return assemble(parts, topics), " ".join(notes_on(parts, topics))


def test_an_oaks_file_describes_the_images_that_the_topics_show(tmp_path):
    dump = json.loads(depthai())
    colour = {**dump["cameraData"][0][1], "intrinsicMatrix": (K * [[3], [3], [1]]).tolist()}
    colour["extrinsics"] = {**colour["extrinsics"], "toCameraSocket": 2, "translation": {"x": -4, "y": 0, "z": 0}}
    (tmp_path / "oak.json").write_text(json.dumps({**dump, "cameraData": [*dump["cameraData"], [0, colour]]}))

    rig, notes = rig_and_notes(tmp_path / "oak.json", left="/oak/left/image_rect", right="/oak/right/image_rect")
    T_left_right = rig.T_imu_left.inverse() @ rig.T_imu_right
    assert_allclose(T_left_right.matrix()[:3], np.column_stack([np.eye(3), [RIG.baseline_m, 0, 0]]), atol=1e-6)
    assert (rig.left.distortion, "rectified images of the left and right" in notes) == ("none", True)
    assert_allclose(rig.T_imu_left.t, RIG.T_imu_left.t, atol=1e-9)

    rig, notes = rig_and_notes(tmp_path / "oak.json", left="/oak/rgb/image_raw", depth="/oak/stereo/image_raw")
    assert (rig.left.fx, "raw images of the colour camera" in notes) == (1.5 * LENS.fx, True)
    assert_allclose(rig.T_imu_left.t, RIG.T_imu_right.apply(np.array([-0.04, 0, 0])), atol=1e-9)


@pytest.mark.parametrize("form", [depthai, okvis, orbslam])
def test_a_single_right_camera_takes_the_right_lens(form, tmp_path):
    (tmp_path / "rig").write_text(form())
    rig, notes = rig_and_notes(tmp_path / "rig", left="/oak/right/image_raw", mono=True)
    assert_allclose(rig.T_imu_left.matrix(), RIG.T_imu_right.matrix(), atol=1e-9)
    assert "right camera" in notes


def test_rectified_images_take_opencvs_projections_or_get_a_note(tmp_path):
    (tmp_path / "raw").write_text(opencv())
    assert "use the raw topics" in rig_and_notes(tmp_path / "raw", rectified=True, inertial=False)[1]
    projections = [opencv_matrix(f"P{n}", np.column_stack([K, [-LENS.fx * b, 0, 0]])) for n, b in ((1, 0), (2, 0.2))]
    (tmp_path / "both").write_text(opencv() + "".join(projections))
    rig, notes = rig_and_notes(tmp_path / "both", rectified=True, inertial=False)
    assert (rig.left.distortion, round(rig.baseline_m, 9), "raw topics" in notes) == ("none", 0.2, False)


def test_of_five_cameras_those_of_the_topics_are_taken_or_else_a_pair(tmp_path):
    document = yaml.safe_load(okvis().partition("\n")[2].replace(":[", ": ["))
    left, right = document["cameras"]
    upward = {**left, "T_SC": np.eye(4).ravel().tolist(), "distortion_type": "unheard of"}
    wide = {**right, "T_SC": (RIG.T_imu_left @ Pose(np.eye(3), np.array([0.3, 0, 0]))).matrix().ravel().tolist()}
    (tmp_path / "five").write_text(yaml.safe_dump({"cameras": [upward, left, right, left, wide]}))
    rig, notes = rig_and_notes(tmp_path / "five", left="/left/image", right="/right/image")
    assert (rig.baseline_m, "numbers 1 and 2" in notes) == (pytest.approx(RIG.baseline_m), True)
    assert rig_and_notes(tmp_path / "five", left="/cam3/image", right="/cam4/image")[0].baseline_m == pytest.approx(0.3)
    rig, _ = rig_and_notes(tmp_path / "five", left="/left/image", right="/right/image", pairs="/a /b")
    assert rig.cameras[1].baseline_m == pytest.approx(0.3)


def test_vins_monos_configuration(tmp_path):
    lens = {"model_type": "PINHOLE", "image_width": 752, "image_height": 480, "td": 0.01, "gyr_n": 0.08}
    lens["distortion_parameters"] = dict(zip(("k1", "k2", "p1", "p2"), D, strict=True))
    lens["projection_parameters"] = {"fx": LENS.fx, "fy": LENS.fy, "cx": LENS.cx, "cy": LENS.cy}
    text = "%YAML:1.0\n" + yaml.safe_dump(lens) + "rolling_shutter: 1\nrolling_shutter_tr: 0.033\n"
    text += opencv_matrix("extrinsicRotation", RIG.T_imu_left.R) + opencv_matrix(
        "extrinsicTranslation", RIG.T_imu_left.t
    )
    (tmp_path / "mono.yaml").write_text(text)
    rig, _ = rig_and_notes(tmp_path / "mono.yaml", mono=True)
    assert (rig.left, rig.time_offset_s, rig.readout_s) == (LENS, 0.01, 0.033)
    assert_allclose(rig.T_imu_left.matrix(), RIG.T_imu_left.matrix(), atol=1e-9)


def test_openvins_configuration_leads_to_a_chain_and_its_contradiction_is_told(tmp_path):
    chain = kalibr.camera_chain(RIG)
    (tmp_path / "chain.yaml").write_text(kalibr.text_of(chain))
    (tmp_path / "imu.yaml").write_text("imu0: {gyroscope_noise_density: 0.005}")
    names = 'relative_config_imu: "imu.yaml"\nrelative_config_imucam: "chain.yaml"\n'
    (tmp_path / "estimator_config.yaml").write_text(f"%YAML:1.0 # for OpenCV\nuse_fej: true\n{names}")
    rig, notes = rig_and_notes(tmp_path / "estimator_config.yaml")
    assert (rig.right, rig.imu_noise.gyroscope_noise_density, notes) == (RIG.right, 0.005, "")
    chain["cam1"]["T_cn_cnm1"][0][3] += 0.02
    (tmp_path / "chain.yaml").write_text(kalibr.text_of(chain))
    assert "contradict T_cn_cnm1, by 20.0 mm" in rig_and_notes(tmp_path / "estimator_config.yaml")[1]


@pytest.mark.parametrize("text", ["", "# to do\n", "sensor_type: wheels\n"])
def test_wheels_without_a_mounting_in_their_file_get_a_note(text, tmp_path):
    (tmp_path / "data.csv").write_text("time [s],speed,yaw_rate\n0.1,1,0\n0.2,1,0\n")
    (tmp_path / "sensor.yaml").write_text(text)
    notes = []
    assert (len(WheelLog().read(tmp_path, notes)), ["has no T_BS" in note for note in notes]) == (2, [True])


@pytest.mark.parametrize(
    ("title", "row", "note"),
    [
        (",#timestamp,wx,wy,wz,ax,ay,az", "{n},{ns},0.1,0,0,0,0,9.80665", ""),
        (",time,a,b,c,d,e,f", "{n},{ns},0.1,0,0,0,0,9.80665", ""),
        ("timestamp wx wy wz ax ay az", "{n} {ns} 0.1 0 0 0 0 9.80665", ""),
        ("", "{n},{ns},0.1,0,0,0,0,9.80665", ""),
        ("Unnamed: 0,when,ax,ay,az,wx,wy,wz", "{n},{ns},0,0,9.80665,0.1,0,0", ""),
        ("ax,ay,az,gx,gy,gz,unix_time", "0,0,9.80665,0.1,0,0,{ns}", ""),
        ("t,ax,ay,az,roll_rate,pitch_rate,yaw_rate", "{ns},0,0,9.80665,0.1,0,0", "are read in order"),
        ("stamp.sec,stamp.nanosec,wx,wy,wz,ax,ay,az", "1700000000,{part},0.1,0,0,0,0,9.80665", ""),
        ("time,wx,wy,wz,ax,ay,az", "2023-11-14 22:13:20.{part:09d},0.1,0,0,0,0,9.80665", ""),
        ("time,wx [mrad/s],wy,wz,ax,ay,az_mg", "{ns},100,0,0,0,0,1000", ""),
        ("time;wx [°/s];wy;wz;ax;ay;az", "{ns}ns;0,1 rad/s;0 °/s;0;0 m/s²;0;1g", ""),
        ("time,wx,wy,wz,ax,ay,az", "{ns},\uff10\uff0e\uff11,0,0,0,0,9.80665", ""),
        ("time,wx [LSB],wy,wz,ax,ay,az (m/s^2)", "{ns},0.1,0,0,0,0,9.80665", "'wx [LSB]' is not known"),
    ],
)
def test_logs_are_read_by_their_titles_and_units(title, row, note, tmp_path):
    stamps = [1_700_000_000 * 10**9 + 5_000_000 * n for n in range(20)]
    rows = [row.format(n=n, ns=stamp, part=stamp % 10**9) for n, stamp in enumerate(stamps)]
    (tmp_path / "imu.csv").write_text("\n".join([title, *rows]))
    notes = []
    found, readings = read_numbers(tmp_path / "imu.csv", columns.IMU, notes=notes)
    assert found.tolist() == stamps
    assert_allclose(readings[3], [0.1, 0, 0, 0, 0, 9.80665])
    assert [note in each for each in notes] == [True] * bool(note)


def test_an_index_of_images_may_have_the_names_first(tmp_path):
    (tmp_path / "data.csv").write_text("filename,timestamp\na.png,1700000000000000000\nb.png,1700000000050000000\n")
    assert list(read_file_names(tmp_path / "data.csv").values()) == ["a.png", "b.png"]


@pytest.mark.parametrize("start_ns", [1_700_000_000_000_000_000, 46_408_000_000_000, 0])
@pytest.mark.parametrize("digits", [0, 3, 6, 9])
def test_stamps_in_any_unit_and_columns_in_any_order(start_ns, digits, tmp_path):
    stamps = start_ns + 5_000_000 * np.arange(20)
    rows = [f"7,1,0,0,{stamp // 10**digits}.{stamp % 10**digits:0{digits}d},0,180,0" for stamp in stamps.tolist()]
    title = "seq,acc_x [g],acc_y [g],acc_z [g],time,gyro_x (deg/s),gyro_y (deg/s),gyro_z (deg/s)"
    (tmp_path / "imu.csv").write_text("\n".join([title, *rows]))
    found, readings = read_numbers(tmp_path / "imu.csv", columns.IMU)
    assert found.tolist() == stamps.tolist()
    assert_allclose(readings[3], [0, np.pi, 0, 9.80665, 0, 0])


@pytest.mark.parametrize(
    "bad", ["{},1,2", "{},1,nan,3,4,5,6", "{},1,,3,4,5,6", "x{},1,2,3,4,5,6.0", "{},1,2,3,4,5,1e9"]
)
@pytest.mark.parametrize("row", [0, 5])
def test_a_bad_row_costs_that_sample_and_a_note(bad, row, tmp_path):
    lines = [(bad if k == row else "{},1,2,3,4,5,6").format(1_700_000_000 * 10**9 + k * 5_000_000) for k in range(10)]
    (tmp_path / "imu.csv").write_text("\n".join(lines))
    notes = []
    assert len(read_numbers(tmp_path / "imu.csv", columns.IMU, notes=notes)[0]) == 9
    assert [f"line {row + 1}" in note for note in notes] == [True]


@pytest.mark.parametrize(
    ("line", "cause"), [(b"x", "has a line of over"), (b"#\n", "hold no data"), (b"0,1,2,3,4,5,6\n", "do not advance")]
)
def test_a_small_file_that_unpacks_to_junk_is_refused(line, cause, tmp_path):
    (tmp_path / "imu.csv").write_bytes(gzip.compress(line * 110_000))
    with pytest.raises(InputError, match=cause):
        read_numbers(tmp_path / "imu.csv", columns.IMU)


@pytest.mark.parametrize("raw", [False, True])
def test_a_kitti_drive_as_it_is_downloaded(raw, tmp_path):
    drive = tmp_path / "2011_09_26_drive_0001_sync"
    size = (140, 90) if raw else (120, 80)
    for sensor in ("image_00", "image_01", "oxts"):
        (drive / sensor / "data").mkdir(parents=True)
        (drive / sensor / "timestamps.txt").write_text("".join(f"2011-09-26 13:02:25.{k}64389445\n" for k in range(3)))
        for k in range(3):
            if sensor == "oxts":
                (drive / f"oxts/data/{k:010d}.txt").write_text(" ".join(map(str, [49 + k * 1e-5, 8, *range(2, 30)])))
            else:
                cv2.imwrite(str(drive / f"{sensor}/data/{k:010d}.png"), np.zeros(size[::-1], np.uint8))
    unturned = "1 0 0 0 1 0 0 0 1"
    lenses = "".join(
        f"S_{name}: 140 90\nK_{name}: 99 0 70 0 99 45 0 0 1\nD_{name}: -0.3 0 0 0 0\n"
        f"R_{name}: {unturned}\nT_{name}: {x} 0 0\n"
        f"S_rect_{name}: 120 80\nR_rect_{name}: {unturned}\nP_rect_{name}: 70 0 60 {70 * x} 0 70 40 0 0 0 1 0\n"
        for name, x in (("00", 0), ("01", -0.5))
    )
    (tmp_path / "calib_cam_to_cam.txt").write_text("calib_time: 09-Jan-2012 13:57:47\n" + lenses)
    (tmp_path / "calib_imu_to_velo.txt").write_text(f"R: {unturned}\nT: -0.8 0.3 -0.8\n")
    (tmp_path / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 -0.3\n")
    recording = open_recording(drive, DEFAULT_TOPICS)
    rig = rig_for(recording, [])
    assert (rig.left.fx, rig.baseline_m) == (99 if raw else 70, pytest.approx(0.5))
    assert_allclose(rig.T_imu_left.t, [1.1, -0.3, 0.8])
    imu, frame, *_ = recording.events()
    assert (frame.stamp_ns, imu.readings[0].tolist()) == (1317042145064389445, [17, 18, 19, 11, 12, 13])
    assert_allclose(recording.ground_truth().positions[2], [0, 2.224, 0], atol=1e-3)


def test_a_tum_sequence_as_it_is_downloaded(tmp_path):
    (tmp_path / "rgb").mkdir()
    cv2.imwrite(str(tmp_path / "rgb/1305031102.175304.png"), np.zeros((480, 640, 3), np.uint8))
    index = "# color images\n# file: 'rgbd_dataset_freiburg1_xyz.bag'\n# timestamp filename\n"
    (tmp_path / "rgb.txt").write_text(index + "1305031102.175304 rgb/1305031102.175304.png\n")
    recording = open_recording(tmp_path, replace(WITHOUT_IMU, mono=True))
    assert rig_for(recording, []).left.fx == 517.3
    assert [(type(frame), frame.stamp_ns) for frame in recording.events()] == [(Frame, 1305031102175304000)]


def test_lost_frames_and_an_inverted_half_turn_are_faults():
    assert [len(check_coverage(100, used, "gave no pose")) for used in (49, 50)] == [1, 0]
    true = Pose(np.diag([-1.0, -1.0, 1.0]), np.array([0.01, 0.02, 0.05]))
    assert [finding.code for finding in check_lever_arm(true.inverse(), true)] == ["extrinsics-inverted"]
    assert not check_lever_arm(true, true)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "status", "text"),
    [
        ("calibrated_swapped", 0, "ATE 0.00"),
        ("camera_flip", 0, "flipped"),
        ("false_infrared_dots", 0, "is sound"),
        ("imu_stamps_zero", 2, "do not advance"),
        ("kalibr_other_pair", 0, "and not cam0"),
        ("missing_image", 0, "1 frames were dropped"),
        ("no_optical_frame_tf_baseline", 0, "frame-not-optical"),
        ("realsense_viewer_topics", 0, "ATE 0.00"),
        ("unsynchronised_bag", 0, "cameras-run-free"),
    ],
)
def test_inputs_like_those_of_bug_reports(case, status, text, tmp_path):
    made = subprocess.run(
        [sys.executable, "-B", shared("cases/make.py"), case, tmp_path], capture_output=True, text=True
    )
    done = subprocess.run([*VIO, *made.stdout.split()], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, text in done.stdout + done.stderr) == (status, True), done.stdout + done.stderr
    if text.startswith("ATE"):
        assert not [finding for finding in summary(tmp_path / "result")["findings"] if finding["fault"]]
