import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchmar
from tests.helpers import relative_error
from tests.io.cones import BINS, CIRCLE, LOGS, POINTS, ROWS, VIEWS, check, scanner, stack_of, toml
from tests.io.projections import load
from torchmar import InputError
from torchmar.geometry import ConeBeam, VolumeGrid

pytestmark = pytest.mark.usefixtures("empty_folder")
WRITTEN_BY_RTK = Path(__file__).with_name("rtk_geometry.xml")
PANEL = {"rows": ROWS, "bins": BINS, "row_mm": 1.5, "bin_mm": 2}
DISTANCES = (
    "<SourceToIsocenterDistance>200</SourceToIsocenterDistance><SourceToDetectorDistance>400</SourceToDetectorDistance>"
)


def xml(common=DISTANCES, root="RTKThreeDCircularGeometry"):
    views = "".join(f"<Projection><GantryAngle>{(300 + n * 15) % 360}</GantryAngle></Projection>" for n in range(VIEWS))
    Path("g.xml").write_text(
        f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<{root} version="3">{common}{views}</{root}>'
    )
    return "g.xml"


def projections(name, values, origin, direction=(1, 0, 0, 1)):
    sitk = pytest.importorskip("SimpleITK")
    image = sitk.GetImageFromArray(values)
    image.SetSpacing((2, 1.5, 1))
    image.SetOrigin((*origin, 0))
    image.SetDirection((*direction[:2], 0, *direction[2:], 0, 0, 0, 1))
    sitk.WriteImage(image, name)
    return image


@pytest.mark.parametrize("name", ["p.mha", "p.nrrd"])
@pytest.mark.parametrize("direction", [(1, 0, 0, 1), (-1, 0, 0, 1), (0.6, -0.8, 0.8, 0.6)])
def test_points_land_where_rtks_own_matrices_put_them(name, direction):
    texts = [part.partition("</Matrix>")[0] for part in WRITTEN_BY_RTK.read_text().split("<Matrix>")[1:]]
    matrices = np.array([text.split() for text in texts], float).reshape(-1, 3, 4)
    image = projections(name, LOGS[: len(matrices)], (-20, -13), direction)
    scan, notes = load(name, WRITTEN_BY_RTK)
    x, y, z = POINTS.T
    landed = np.moveaxis(matrices @ [-x, z, y, np.ones_like(x)], 1, -1)
    wanted = [
        [image.TransformPhysicalPointToContinuousIndex((u / w, v / w, 0))[:2] for u, v, w in view] for view in landed
    ]
    row, bin_, _ = scan.scanner.geometry.locate(POINTS)
    np.testing.assert_allclose(np.stack([bin_, row], -1), wanted, atol=1e-6)
    assert np.array_equal(scan.sinogram, LOGS[: len(matrices)])
    assert not notes


def test_a_plain_circle_gets_plain_fields():
    projections("p.mha", LOGS, (-29, -17.25))
    more = "<ProjectionOffsetX>10</ProjectionOffsetX><RadiusCylindricalDetector>400</RadiusCylindricalDetector>"
    beam = stack_of("p.mha", xml(DISTANCES + more)).scanner.geometry
    turning = {"start_deg": 30, "arc_deg": 15 * VIEWS, "center_bin": 9.5, "center_row": 11.5, "reverse_rows": True}
    assert beam == ConeBeam(rows=ROWS, bins=BINS, detector="arc", **CIRCLE, **turning)
    assert torchmar.load_scanner(toml(geometry={"file": "g.xml"} | PANEL)).geometry == beam
    assert stack_of(".", "g.xml", toml(data={"kvp": 80}), pixel_mm=2).scanner.data.kvp == 80


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, "does not give the detector's rows"),
        ({"common": ""}, "parallel beam"),
        ({"common": DISTANCES + "<RadiusCylindricalDetector>300</RadiusCylindricalDetector>"}, "curved about"),
        ({"common": DISTANCES + "<InPlaneAngle>1,5</InPlaneAngle>"}, "decimal point"),
        ({"common": DISTANCES + "<InplaneAngle>1</InplaneAngle>"}, "unknown element"),
        ({"common": "<"}, "not XML"),
        ({"root": "CTProfile"}, "only RTK's"),
    ],
)
def test_other_xml_is_refused(parts, message):
    with pytest.raises(InputError, match=message):
        torchmar.load_scanner(xml(**parts))


@pytest.mark.skipif(not os.environ.get("TORCHMAR_RTK"), reason="importing RTK is slow; set TORCHMAR_RTK=1")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("case", ["circle", "wobbling", "cylinder"])
def test_we_project_as_rtk_does_with_its_files(case):
    itk = pytest.importorskip("itk")
    rtk, random = getattr(itk, "RTK", None) or pytest.skip("itk-rtk is not installed"), np.random.default_rng(0)
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    geometry.SetRadiusCylindricalDetector(160.0 * (case == "cylinder"))
    for angle in np.arange(12) * 30.0 + 7:
        # The detector's offsets, the angles out of and in the plane, and the source's offsets.
        offsets = {"circle": [5, -3, 0, 0, 0, 0], "cylinder": [9, -3, 4, 6, 0, 2], "wobbling": random.normal(0, 6, 6)}
        geometry.AddProjection(100, 160, angle, *map(float, offsets[case]))
    rtk.write_geometry(geometry, "g.xml")
    grid = VolumeGrid(size=(36, 40), pixel_mm=1, slices=32, slice_mm=1)
    (x, y), z = grid.coordinates_mm(), grid.heights_mm()[:, None, None]
    blobs = [(6, -3, 5, 3), (-9, 4, -2, 2.5), (0, 8, -7, 2)]
    volume = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (2 * r**2)) for a, b, c, r in blobs).astype(
        "f4"
    )
    theirs = itk.image_from_array(np.ascontiguousarray(volume[::-1, ::-1, ::-1].swapaxes(0, 1)) / np.float32(10))
    theirs.SetOrigin([-19.5, -15.5, -17.5])
    empty = itk.image_from_array(np.zeros((12, 50, 60), "f4"))
    empty.SetSpacing([1.5, 1.25, 1])
    empty.SetOrigin([-47.0, -29.0, 0])
    joseph = rtk.JosephForwardProjectionImageFilter[type(empty), type(empty)].New(Geometry=geometry)
    joseph.SetInput(0, empty)
    joseph.SetInput(1, theirs)
    joseph.Update()
    itk.imwrite(joseph.GetOutput(), "p.mha")
    scan = torchmar.load_scan("p.mha", "g.xml")
    assert (scan.scanner.geometry.poses is None) == (case == "circle")
    ours = torchmar.Projector(scan.scanner.geometry, grid)(torch.tensor(volume))
    assert relative_error(ours, torch.tensor(scan.sinogram)) < 2e-3


@pytest.mark.parametrize("name", ["v.txt", "v.csv", "german.csv", "v.npy", "v.mat"])
def test_astras_vectors_are_our_poses(name):
    astra, angles = pytest.importorskip("astra"), np.arange(VIEWS) * 0.3
    vectors = astra.geom_2vec(astra.create_proj_geom("cone", 0.2, 0.15, ROWS, BINS, angles, 20, 20))["Vectors"]
    np.savetxt("v.txt", vectors, header="in cm")
    np.savetxt("v.csv", vectors, delimiter=", ", header=",".join(a + b for a in "sduv" for b in "XYZ"), comments="")
    Path("german.csv").write_text(Path("v.txt").read_text().replace(" ", ";").replace(".", ","), "utf-16")
    np.save("v.npy", vectors.T)
    scipy.io.savemat("v.mat", {"geom": {"Vectors": vectors, "DetectorRowCount": ROWS}})
    np.save("p.npy", LOGS.swapaxes(0, 1))
    assert not check("p.npy", scanner(poses=name, poses_unit_mm=10))
    same = ConeBeam(rows=ROWS, bins=BINS, angles_deg=np.degrees(angles) - 90, reverse_rows=True, **CIRCLE)
    np.testing.assert_allclose(torchmar.load_scanner("cone.toml").geometry.vectors(), same.vectors(), atol=1e-9)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("poses", "1 2 3\n4 5 6", "should have 12 numbers"),
        ("poses", "1 " * 12 + "\n" + "1 " * 11, "line 2 should be 12"),
        ("poses", "nan " + "1 " * 11 + "\n" + "1 " * 12, "line 1 should be"),
        ("poses", "1 " * 12, "lie in one plane"),
        ("angles_deg", "angle\nabout 0.5\n10", "line 2 should be 1 plain"),
        ("angles_deg", "1 0\n2 10", "one angle for each view"),
        ("angles_deg", "\n".join(map(str, np.arange(30) / 10)), "save them in degrees"),
    ],
)
def test_a_wrong_list_is_refused(key, text, message):
    Path("list.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        torchmar.load_scanner(scanner(**{key: "list.txt"}))


def test_angles_may_be_in_a_file():
    Path("angles.csv").write_text("angle\n0\n10.5\n\n30 # last\n")
    assert torchmar.load_scanner(scanner(views=None, angles_deg="angles.csv")).geometry.angles_deg == (0, 10.5, 30)
