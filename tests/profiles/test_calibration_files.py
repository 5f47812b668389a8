"""Calibration files of other tools, given to --profile."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import positions_in, ramp, read, write
from support.lens_formulas import pixels_of, rays_within

from fishstream.errors import UsageError
from fishstream.profiles.files import load_profile, parse_profile
from fishstream.profiles.importers.calibration import adapt_to_frame
from fishstream.profiles.resolve import resolve_camera

SIZE = (800, 600)
FOCAL, CENTER = (300.0, 296.0), (404.5, 295.25)
PIXELS = [*FOCAL, *CENTER]
K = [[300.0, 0, 404.5], [0, 296.0, 295.25], [0, 0, 1]]
FISHEYE = "kannala-brandt", (0.03, -0.02, 0.003, -2e-05)
PINHOLE = "pinhole", (-0.1, 0.02, 0.002, -0.001)
PINHOLE_5 = "pinhole", (*PINHOLE[1], 0.001)
UNIFIED = "unified", (0.9, *PINHOLE[1])
D = list(FISHEYE[1])


def named(keys, numbers):
    return dict(zip(keys.split(), numbers, strict=True))


def storage(suffix, **entries):
    """As OpenCV itself writes it."""
    file = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for key, value in entries.items():
        file.write(key, np.array(value, float) if isinstance(value, list | tuple) else value)
    return file.releaseAndGetString()


def opencv(suffix, terms=D, **more):
    sides = named("image_width image_height", SIZE)
    return storage(suffix, camera_matrix=K, distortion_coefficients=terms, **sides, **more)


def npz(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def ros(terms, **more):
    def matrix(rows):
        return {"rows": len(rows), "cols": len(rows[0]), "data": np.ravel(rows).tolist()}

    keys = "camera_matrix distortion_coefficients rectification_matrix projection_matrix"
    matrices = named(keys, map(matrix, (K, [terms], np.eye(3), np.eye(3, 4))))
    return yaml.dump({**named("image_width image_height", SIZE), **matrices, **more})


def kalibr_camera(projection="pinhole", leading=(), distortion="equidistant", terms=D, **more):
    keys = "camera_model intrinsics distortion_model distortion_coeffs resolution"
    return named(keys, (projection, [*leading, *PIXELS], distortion, list(terms), [*SIZE])) | more


def kalibr(*arguments):
    return yaml.dump({"cam0": kalibr_camera(*arguments)})


def camodocal(kind, **tables):
    sides = named("image_width image_height", SIZE)
    return "%YAML:1.0\n---\n" + yaml.dump({"model_type": kind, **sides, **tables})


def basalt(kind, keys, terms, poses=((0, 0, 0, 1),)):
    entry = {"camera_type": kind, "intrinsics": named("fx fy cx cy " + keys, (*PIXELS, *terms))}
    rig = {"T_imu_cam": [named("qx qy qz qw", pose) for pose in poses]}
    rig |= {"intrinsics": [entry] * len(poses), "resolution": [SIZE] * len(poses)}
    return json.dumps({"value0": rig})


def gyroflow(terms, **more):
    lens = {"camera_matrix": K, "distortion_coeffs": terms}
    more = {"asymmetrical": True, **more}
    return json.dumps({"calib_dimension": named("w h", SIZE), "fisheye_params": lens, **more})


BROWN = named("k1 k2 p1 p2", PINHOLE[1])
FILES = {
    "OpenCV YAML": (opencv(".yaml"), FISHEYE),
    "OpenCV XML": (opencv(".xml"), FISHEYE),
    "OpenCV JSON": (opencv(".json"), FISHEYE),
    "OpenCV pinhole": (opencv(".yaml", PINHOLE_5[1]), PINHOLE_5),
    "OpenCV's sample": (opencv(".xml", PINHOLE[1], fisheye_model=0), PINHOLE),
    "OpenCV omnidir": (opencv(".xml", PINHOLE[1], xi=0.9), UNIFIED),
    "npz": (npz(K=K, D=D, DIM=SIZE, map1=np.zeros((600, 800))), FISHEYE),
    "npz with no size": (npz(mtx=K, dist=[PINHOLE_5[1]], notes=np.array({})), PINHOLE_5),
    "plain JSON": (json.dumps({"cameraMatrix": K, "distCoeffs": D, "size": SIZE}), FISHEYE),
    "ROS": (ros(D, distortion_model="equidistant"), FISHEYE),
    "ROS, padded": (ros([*D, 0], distortion_model="equidistant"), FISHEYE),
    "ROS with no model": (ros(PINHOLE[1]), PINHOLE),
    "Kalibr equidistant": (kalibr(), FISHEYE),
    "Kalibr radtan": (kalibr("pinhole", (), "radtan", PINHOLE[1]), PINHOLE),
    "Kalibr omni": (kalibr("omni", [0.9], "radtan", PINHOLE[1]), UNIFIED),
    "Kalibr eucm": (kalibr("eucm", [0.6, 1.1], "none", []), ("extended-unified", (0.6, 1.1))),
    "Kalibr ds": (kalibr("ds", [-0.2, 0.6], "none", []), ("double-sphere", (-0.2, 0.6))),
    "camodocal MEI": (
        camodocal(
            "MEI",
            mirror_parameters={"xi": 0.9},
            distortion_parameters=BROWN,
            projection_parameters=named("gamma1 gamma2 u0 v0", PIXELS),
        ),
        UNIFIED,
    ),
    "camodocal KANNALA_BRANDT": (
        camodocal(
            "KANNALA_BRANDT", projection_parameters=named("k2 k3 k4 k5 mu mv u0 v0", D + PIXELS)
        ),
        FISHEYE,
    ),
    "camodocal PINHOLE": (
        camodocal(
            "PINHOLE",
            distortion_parameters=BROWN,
            projection_parameters=named("fx fy cx cy", PIXELS),
        ),
        PINHOLE,
    ),
    "Basalt ds": (basalt("ds", "xi alpha", (-0.2, 0.6)), ("double-sphere", (-0.2, 0.6))),
    "Basalt ucm": (basalt("ucm", "alpha", (0.5,)), ("stereographic", ())),
    "Basalt kb4": (basalt("kb4", "k1 k2 k3 k4", D), FISHEYE),
    "Gyroflow": (gyroflow(D, distortion_model=None), FISHEYE),
    "Gyroflow with zeros": (gyroflow([0] * 4), ("pinhole", ())),
    "Gyroflow insta360": (
        gyroflow([-0.1, 0.02, 0.001, 0.002, -0.001, 0.9], distortion_model="insta360"),
        ("unified", (0.9, *PINHOLE_5[1])),
    ),
}
OCAMCALIB = "#direct\n2 -300 0\n\n#inverse\n2 471.24 300\n295 404\n1.01 0.002 -0.003\n600 800\n"
FUSION = "IMAGE: a.jpg\nRADIUS: 300\nCENTER: 404 295\nFOV: 190\n" * 2
LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
REFUSED = {
    "pinhole-fov": kalibr("pinhole", (), "fov", [0.9]),
    "SCARAMUZZA": camodocal("SCARAMUZZA"),
    "fisheye624": basalt("fisheye624", "", ()),
    "poly5": gyroflow(D, distortion_model="poly5"),
    "gopro_superview": gyroflow(D, digital_lens="gopro_superview"),
    "input_horizontal_stretch": gyroflow(D, input_horizontal_stretch=1.33),
    "'fov' is not supported": ros(D, distortion_model="fov"),
    "thin prism": opencv(".yaml", [0.01] * 12),
    "ROTATEY": FUSION + "ROTATEY: 1.5\n",
    "3 distortion coefficients": opencv(".yaml", D[:3]),
    "distortion_coefficients is missing": storage(".yaml", K=K),
    "image_width is given twice": opencv(".yaml") + "image_width: 640\n",
    "must be a finite number": json.dumps({"K": K, "D": [float("nan")] * 4}),
    "camera matrix must look like": json.dumps({"K": np.ones((3, 3)).tolist(), "D": D}),
    "decimal comma": OCAMCALIB.replace("471.24", "471,24"),
    "D seems to have decimal commas": f"K: {K}\nD: [0,1, 0,2, 0,0, 0,0]",
    "dist seems to have decimal commas": f'{{"K": {K}, "dist": [-0,1,0,0,0]}}',
    "not 8; it seems to have decimal commas": kalibr("pinhole", (), "equi", [0, 1, 0, 2] * 2),
    "R is not a rotation": storage(".yaml", K1=K, D1=D, K2=K, D2=D, R=K),
    "cam0.camera_model is missing": yaml.dump(
        {"cam0": {"intrinsics": PIXELS}, "cam1": kalibr_camera()}
    ),
    "nor any calibration": "just some words",
    "five lines": OCAMCALIB.replace("600 800", ""),
    "no camera_matrix": "name: something else\n",
    "not valid YAML at line 2": "K: [1, 2\nD: 3",
    "not valid JSON": gyroflow(D)[:-9],
    "not valid XML": opencv(".xml")[:-9],
    "not a valid .npz": npz(K=K)[:-9],
    "too many values": LAUGHS,
    "too deeply": '{"K": ' + "[" * 10**5,
    "DOCTYPE": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "too large": "K: 1\n" + "#" * 2**20,
}


def encoded(content):
    return content.encode() if isinstance(content, str) else content


def lenses_of(content, camera=None, size=SIZE, **flags):
    profile = adapt_to_frame(parse_profile(encoded(content), camera), size, flags)
    return resolve_camera(profile, size).lenses


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_its_lens(name):
    content, (model, terms) = FILES[name]
    (lens,) = lenses_of(content)
    rays = rays_within(45 if model == "pinhole" else 75)
    expected = pixels_of(rays, model, terms, FOCAL, CENTER)
    assert np.abs(lens.project(rays, SIZE) - expected).max() < 1e-6
    assert parse_profile(encoded(content)).top["refine"] is False


def test_ocamcalib_counts_rows_first():
    rays = rays_within(85)
    a, b = pixels_of(rays, "ocamcalib", (471.24, 300), 1, 0).T
    expected = np.column_stack([404 + a - 0.003 * b, 295 + 1.01 * b + 0.002 * a])
    assert np.abs(lenses_of(OCAMCALIB)[0].project(rays, SIZE) - expected).max() < 1e-6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [opencv(".yaml"), opencv(".xml"), gyroflow(D), OCAMCALIB, FUSION])
def test_as_windows_saves_it(text, encoding):
    saved = ("\n" + text).replace("\n", " \r\n").encode(encoding)
    assert parse_profile(saved) == parse_profile(text.encode())


def test_a_tab_stands_for_the_file_s_own_indent():
    text = opencv(".yaml")
    assert lenses_of(text.replace("   cols", "\tcols")) == lenses_of(text)


def test_comments_in_any_code_page():
    for text, comment in (opencv(".yaml"), "# Kalibrierung für Tür"), (opencv(".json"), "// Tür"):
        assert parse_profile(f"{comment}\n{text}".encode("cp1252")) == parse_profile(text.encode())


@pytest.mark.parametrize("cause", REFUSED)
def test_refused_with_the_cause(cause):
    with pytest.raises(UsageError) as error:
        parse_profile(encoded(REFUSED[cause]))
    assert cause in str(error.value)
    assert "\n" not in str(error.value)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_no_code_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tagged = f"K: !!python/object/apply:os.mkdir [sprung]\nD: {D}".encode()
    for content in npz(K=np.array(Trap()), D=D), pickle.dumps(Trap()), tagged:
        with pytest.raises(UsageError):
            parse_profile(content)
    assert not Path("sprung").exists()


def test_an_array_cannot_claim_all_memory():
    header, file = io.BytesIO(), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("K.npy", header.getvalue())
    with pytest.raises(UsageError, match="claims more"):
        parse_profile(file.getvalue())


@given(
    st.sampled_from([*FILES]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.text("0-.e[]{}:, x", max_size=3),
)
def test_a_damaged_file_loads_or_is_refused(name, place, lost, added):
    content = encoded(FILES[name][0])
    cut = int(place * len(content))
    try:
        profile = parse_profile(content[:cut] + added.encode() + content[cut + lost :])
    except UsageError:
        return
    assert resolve_camera(profile, SIZE).lenses[0].max_theta > 0


def test_picking_a_camera():
    cameras = [kalibr_camera(), kalibr_camera(distortion="fov"), kalibr_camera(terms=[0.1] * 4)]
    chain = yaml.dump(named("cam0 cam1 cam2", cameras))
    assert lenses_of(chain)[0].coefficients == FISHEYE[1]
    assert lenses_of(chain, "CAM2") == lenses_of(chain, "2") != lenses_of(chain)
    with pytest.raises(UsageError, match="it holds cam0, cam1, cam2"):
        lenses_of(chain, "left")
    with pytest.raises(UsageError, match="this is a profile"):
        load_profile("usb-180", "cam0")
    stereo = storage(".yaml", M1=K, D1=D, M2=K, D2=PINHOLE_5[1])
    assert [lenses_of(stereo, name)[0].model for name in "12"] == ["kannala-brandt", "pinhole"]


@pytest.mark.parametrize(
    "source", ["T_cn_cnm1", "T_cam_imu", "T_imu_cam", "Basalt", "R", "rvec", "R1"]
)
def test_two_lenses_back_to_back(source):
    front = Rotation.from_euler("xyz", [80, 5, -90], degrees=True)  # to the IMU
    back_to_front = Rotation.from_euler("xyz", [2, 178, 5], degrees=True)
    back = front * back_to_front

    def into(turn):
        matrix = np.eye(4)
        matrix[:3, :3] = turn.inv().as_matrix()
        return matrix.tolist()

    content = {
        "T_cn_cnm1": [kalibr_camera(), kalibr_camera(T_cn_cnm1=into(back_to_front))],
        "T_cam_imu": [kalibr_camera(T_cam_imu=into(turn)) for turn in (front, back)],
        "T_imu_cam": [kalibr_camera(T_imu_cam=into(turn.inv())) for turn in (front, back)],
    }.get(source)
    stereo = {
        "R": {"R": back_to_front.inv().as_matrix()},
        "rvec": {"R": back_to_front.inv().as_rotvec()},
        "R1": {"R0": front.as_matrix(), "R1": back.as_matrix()},
    }.get(source)
    if content:
        text = yaml.dump(named("cam0 cam1", content))
    elif stereo:
        text = storage(".yaml", K0=K, D0=D, K1=K, D1=D, **stereo)
    else:
        text = basalt("kb4", "k1 k2 k3 k4", D, [front.as_quat(), back.as_quat()])
    frame = (1600, 600)
    first, second = lenses_of(text, "0,1", frame)
    rays = rays_within(80)
    alone = pixels_of(rays, *FISHEYE, FOCAL, CENTER)
    assert np.abs(first.project(rays, frame) - alone - (800, 0)).max() < 1e-6
    assert np.abs(second.project(back_to_front.apply(rays), frame) - alone).max() < 1e-6


def test_two_lenses_that_face_one_way_are_a_stereo_pair():
    stereo = storage(".yaml", K1=K, D1=D, K2=K, D2=D, R=np.eye(3), T=[-0.06, 0, 0])
    assert parse_profile(stereo.encode(), "1,2").top["layout"] == "stereo-fisheye"


def test_a_stereo_pair_may_stand_in_a_section():
    turn = Rotation.from_euler("y", 2, degrees=True).as_matrix().tolist()
    pair = {"K1": K, "D1": D, "K2": K, "D2": D, "R": turn}
    size = {"img_size": list(SIZE)}
    nested = lenses_of(json.dumps({**size, "camera_params": pair}), "1,2", (1600, 600))
    assert nested == lenses_of(json.dumps({**size, **pair}), "1,2", (1600, 600))
    assert nested[1].yaw == pytest.approx(-2)


def test_gyroflow_takes_the_middle_of_the_frame_for_the_centre():
    (lens,) = lenses_of(gyroflow(D, asymmetrical=None))
    assert lens.center_pixels(SIZE) == pytest.approx((399.5, 299.5))


def test_one_lens_can_stand_for_both():
    stacked = lenses_of(opencv(".yaml"), size=(800, 1200), layout="dual-fisheye", stacked=True)
    centers = [lens.center_pixels((800, 1200)) for lens in stacked]
    assert np.allclose(centers, [CENTER, (CENTER[0], CENTER[1] + 600)])
    assert [lens.yaw for lens in stacked] == [0, 180]


def test_a_calibrated_webcam_is_not_an_ideal_picture():
    with pytest.raises(UsageError, match="needs no --from"):
        lenses_of(ros(PINHOLE[1]), layout="perspective")


def warped(cli, content, size, status=0):
    Path("lens.dat").write_bytes(encoded(content))
    write("ramp.png", ramp(*size))
    view = "--size", "201x151", "--fov", 90, "--overwrite"
    return cli(
        "convert", "ramp.png", "-o", "out.png", "--profile", "lens.dat", *view, status=status
    )


@pytest.mark.parametrize("scale", [1, 0.5])
def test_convert_matches_opencv_at_any_resolution(cli, scale):
    assert "warning" not in warped(cli, opencv(".yaml"), (int(800 * scale), int(600 * scale))).err
    view = np.array([[100.5, 0, 100], [0, 100.5, 75], [0, 0, 1]])
    arguments = np.array(K), np.array(D), np.eye(3), view, (201, 151), cv2.CV_32FC1
    expected = (np.array(cv2.fisheye.initUndistortRectifyMap(*arguments)) + 0.5) * scale - 0.5
    assert np.abs(np.array(positions_in(read("out.png"))[:2]) - expected).max() < 0.1


def test_a_frame_that_does_not_suit_the_calibration(cli):
    assert "warning: the calibration is for 800x600" in warped(cli, opencv(".yaml"), (800, 450)).err
    unsized = npz(K=K, D=D)
    assert "taken to be for 780x620" in warped(cli, unsized, (780, 620)).err
    x, y, _ = positions_in(read("out.png"))
    assert (x[75, 100], y[75, 100]) == pytest.approx(CENTER, abs=0.1)
    assert "warning: the calibration gives no image size" in warped(cli, unsized, (1600, 1200)).err
    assert "add image_width" in warped(cli, unsized, (400, 300), status=2).err


def test_every_real_file_loads(footage, caplog):
    paths = [path for path in (footage / "calib").rglob("*.*") if path.suffix not in ".jpg .png"]
    assert len(paths) >= 15
    for path in paths:
        caplog.clear()
        camera = resolve_camera(load_profile(path), SIZE)
        assert all(90 < lens.fov < 300 for lens in camera.lenses), path
        assert ("is valid only up to" in caplog.text) == ("insta360_air" in path.name), path


def test_two_tools_agree_on_one_real_camera(footage):
    names = "kalibr_omni_tumvi.yaml", "camodocal_mei_tumvi.yaml"
    first, second = (load_profile(footage / "calib" / name) for name in names)
    assert first.lenses == second.lenses


def test_a_fisheye_calibrated_as_a_pinhole_gets_a_warning(caplog):
    lenses_of(opencv(".yaml", PINHOLE_5[1]))
    assert "is valid only up to" not in caplog.text
    lenses_of(opencv(".yaml", [-0.3, 0, 0, 0, 0]))
    assert "is valid only up to" in caplog.text


def test_py_ocamcalib_lists_the_highest_power_first():
    content = {
        "taylor_coefficient": [300, 0],
        "inverse_poly": [-10, 0, 300, 0.01],
        "distortion_center": CENTER,
        "stretch_matrix": [[1, 0], [0, 1]],
    }
    (lens,) = lenses_of(json.dumps(content))
    ray = np.array([[np.sin(1), 0, np.cos(1)]])
    assert lens.project(ray, SIZE)[0] == pytest.approx((CENTER[0] + 290, CENTER[1]))
