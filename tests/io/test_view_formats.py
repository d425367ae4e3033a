"""Views in any format and any stored form give the same readings, with or without a scanner."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
from PIL import Image

import torchmar
from tests.io.cones import BINS, CIRCLE, LOGS, ROWS, SHAPE, VIEWS, scanner, stack_of, toml
from tests.io.projections import load
from tests.io.test_nikon import xtekct
from torchmar import InputError
from torchmar.io.projections.raw import open_raw

pytestmark = pytest.mark.usefixtures("empty_folder")
COUNTS = (6e4 * np.exp(-LOGS)).round().astype("u2")


def radiograph(path, pixels, number=1):
    file = pydicom.Dataset()
    file.file_meta = pydicom.FileMetaDataset()
    file.SOPClassUID, file.Modality, file.SeriesInstanceUID = pydicom.uid.RTImageStorage, "RTIMAGE", "2.25.1"
    file.InstanceNumber = number
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


def folder_of(suffix, views=COUNTS, **more):
    """DICOM files get names that say nothing of their order."""
    Path("views").mkdir()
    for name, view in [*enumerate(views), *more.items()]:
        path = f"views/{name}{suffix}"
        if suffix in (".dcm", ""):
            scrambled = f"views/{name * 7919 % 4099:x}{suffix}" if isinstance(name, int) else path
            radiograph(scrambled, view, name if isinstance(name, int) else 0)
        elif suffix in (".mha", ".mhd", ".nrrd"):
            SimpleITK.WriteImage(SimpleITK.GetImageFromArray(view), path)
        else:
            Image.fromarray(view).save(path, quality=100)
    return "views"


def readings(path, described):
    """In Python, and as the command opens it."""
    found = load(path, described)[0].sinogram
    np.testing.assert_array_equal(stack_of(path, described).read(0)[0].sinogram, found)
    return found


@pytest.mark.parametrize("suffix", [".png", ".tif", ".dcm", "", ".mha", ".mhd", ".nrrd"])
def test_a_file_for_each_view_with_its_flat_field(suffix):
    flat = np.random.default_rng(0).integers(5e4, 6e4, SHAPE[1:]).astype("u2")
    folder = folder_of(suffix, stored := (flat * np.exp(-LOGS)).round().astype("u2"), flat=flat)
    found = readings(folder, scanner("counts"))
    np.testing.assert_allclose(np.log(np.median(flat) / found), LOGS, atol=1e-3)
    raw = open_raw(Path(folder))
    np.testing.assert_array_equal(raw.read(), stored)
    np.testing.assert_array_equal(raw.mean_field("flat"), flat)


@pytest.mark.parametrize(("suffix", "colour"), [(".jpg", False), (".jpeg", True), (".png", True), (".bmp", False)])
def test_pictures_of_8_bits(suffix, colour):
    grey = (COUNTS // 256).astype("u1")
    folder = folder_of(suffix, np.stack([grey] * 3, -1) if colour else grey)
    np.testing.assert_allclose(readings(folder, scanner("counts")), grey, atol=2)


@pytest.mark.parametrize("cone", [True, False])
def test_a_saturated_flat_field_gets_a_warning(cone):
    flat = np.random.default_rng(0).uniform(6e4, 7e4, SHAPE[1:])
    folder = folder_of(".tif", COUNTS, flat=flat.clip(max=65535).astype("u2"))
    rows = toml(
        geometry={"kind": "parallel", "views": VIEWS, "bins": BINS, "bin_mm": 1},
        image={"size": 16, "pixel_mm": 1},
        data={"kind": "counts"},
    )
    assert "saturated, at 65535" in load(folder, scanner("counts") if cone else rows)[1]


def test_one_dicom_file_with_all_views():
    radiograph("run.dcm", COUNTS)
    np.testing.assert_array_equal(readings("run.dcm", scanner("counts")), COUNTS)
    np.testing.assert_array_equal(open_raw(Path("run.dcm")).read([3]), COUNTS[3:4])


@pytest.mark.parametrize("suffix", [".npz", ".mha"])
def test_a_stack_opens_without_a_scanner(suffix):
    np.savez("a.npz", views=COUNTS, angles=np.arange(VIEWS))
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(COUNTS), "a.mha")
    np.testing.assert_array_equal(open_raw(Path(f"a{suffix}")).read(), COUNTS)


def test_pictures_beside_a_scan_are_not_its_views():
    folder = folder_of(".tif")
    for number in range(VIEWS):
        Image.new("L", (BINS, ROWS)).save(f"views/preview_{number}.png")
    np.testing.assert_array_equal(readings(folder, scanner("counts")), COUNTS)


def test_a_damaged_or_missing_picture_is_named():
    folder, cut = folder_of(".png"), Path("views/5.png")
    cut.write_bytes(cut.read_bytes()[:100])
    with pytest.raises(InputError, match=r"5\.png: is truncated"):
        readings(folder, scanner("counts"))
    cut.unlink()
    with pytest.raises(InputError, match=r"has 13 PNG files .* skip after 4"):
        readings(folder, scanner("counts"))


def described(geometry=None, **data):
    return toml(geometry={"kind": "cone-flat", "rows": ROWS, "bins": BINS} | CIRCLE | (geometry or {}), data=data)


@pytest.mark.parametrize("binning", [1, 2])
def test_views_on_their_side_are_turned_with_their_flat_field(binning):
    """The scan's top is the picture's right edge, so its first bin is the picture's first row."""
    flat = np.broadcast_to(np.linspace(1, 2, ROWS)[:, None] * np.linspace(1, 1.5, BINS), SHAPE[1:]).astype("f4")
    on_its_side = lambda values: values[..., ::-1, :].swapaxes(-1, -2).copy()  # noqa: E731
    folder = folder_of(".tif", on_its_side(COUNTS * flat), flat=on_its_side(6e4 * flat))
    found = readings(folder, described({"axis": "Horizontal", "binning": binning}, kind="counts", photons=6e4))
    expected = COUNTS.reshape(VIEWS, ROWS // binning, binning, -1, binning).mean((2, 4))
    np.testing.assert_allclose(found, expected, rtol=5e-3)


def test_inverted_counts_and_scaled_logs():
    np.save("inverted.npy", 65535 - COUNTS)
    scan = load("inverted.npy", name := described(kind="counts", scale=-1, offset=65535))[0]
    np.testing.assert_array_equal(scan.sinogram, COUNTS)
    torchmar.save_scan(scan, "saved.npz")
    np.testing.assert_array_equal(readings("saved.npz", name), COUNTS)  # a scan file holds the readings themselves
    np.save("row.npy", (LOGS[:, 0] * 5000).round().astype("u2"))
    row = toml(
        geometry={"kind": "parallel", "views": VIEWS, "bins": BINS, "bin_mm": 1},
        image={"size": 16, "pixel_mm": 1},
        data={"kind": "log", "scale": 2e-4},
    )
    np.testing.assert_allclose(readings("row.npy", row), LOGS[:, 0], atol=2e-4)
    with pytest.raises(InputError, match=r"\[data\]: scale: should not be 0"):
        torchmar.load_scanner(described(kind="log", scale=0))


RTK = (
    '<RTKThreeDCircularGeometry version="3"><SourceToIsocenterDistance>200</SourceToIsocenterDistance>'
    "<SourceToDetectorDistance>400</SourceToDetectorDistance>{}"
    + "".join(f"<Projection><GantryAngle>{360 * view / VIEWS}</GantryAngle></Projection>" for view in range(VIEWS))
    + "</RTKThreeDCircularGeometry>"
)


def metaimage(path, values, **fields):
    fields = {"NDims": values.ndim, "DimSize": " ".join(map(str, values.shape[::-1]))} | fields
    lines = (f"{key} = {value}\n" for key, value in (fields | {"ElementType": "MET_FLOAT"}).items())
    Path(path).write_bytes("".join([*lines, "ElementDataFile = LOCAL\n"]).encode() + values.tobytes())
    return path


def headers():
    """Each input, and the file of it that ITK is asked about."""
    metaimage("negative.mha", LOGS, ElementSpacing="2 -1.5 1", Offset="-27 19 0")
    Path("unnamed.nrrd").write_bytes(
        f"NRRD0004\ntype: float\ndimension: 3\nspace dimension: 3\nsizes: {BINS} {ROWS} {VIEWS}\nendian: little\n"
        "space directions: (2,0,0) (0,1.5,0) (0,0,1)\nspace origin: (-27,-19,0)\nencoding: raw\n\n".encode()
        + LOGS.tobytes()
    )
    folders = {
        "plain": {"ElementSpacing": "2 1.5", "Offset": "-27 -19"},
        "negative": {"ElementSpacing": "2 -1.5", "Offset": "-27 19"},
        "turned": {"ElementSpacing": "2 1.5", "Offset": "19 -27", "TransformMatrix": "0 1 -1 0"},
    }
    for folder, fields in folders.items():
        Path(folder).mkdir()
        for number, view in enumerate(LOGS):
            metaimage(f"{folder}/{number}.mha", view, **fields)
    return {name: name for name in ("negative.mha", "unnamed.nrrd")} | {name: f"{name}/0.mha" for name in folders}


def test_headers_place_the_pixels_as_itk_does():
    Path("geometry.xml").write_text(RTK.format(""))
    for source, file in headers().items():
        image = SimpleITK.ReadImage(file)
        for beam in (
            stack_of(source, "geometry.xml").scanner.geometry,
            load(source, "geometry.xml")[0].scanner.geometry,
        ):
            sources, steps = beam.rays_mm(slice(0, 1))
            for row, bin_ in ((0, 0), (3, 20)):
                u, v = image.TransformIndexToPhysicalPoint((bin_, row, 0)[: image.GetDimension()])[:2]
                np.testing.assert_allclose(sources[0] + steps[0, row, bin_], [-u, -200, v], atol=1e-6, err_msg=source)


@pytest.mark.parametrize(("jaw_mm", "warned"), [(10, True), (1.79769313486232e308, False)])
def test_rtks_collimation_gets_a_warning(jaw_mm, warned):
    Path("geometry.xml").write_text(RTK.format(f"<CollimationVInf>{jaw_mm}</CollimationVInf>"))
    stack = metaimage("a.mha", LOGS, ElementSpacing="2 1.5 1", Offset="-27 -19 0")
    assert ("collimation is not used" in load(stack, "geometry.xml")[1]) == warned


def test_nikons_later_file_replaces_its_first():
    first = Path(xtekct(VIEWS))
    first.with_stem("a_recon").write_text(first.read_text() + "\nObjectOffsetX=2")
    for found in (stack_of("scan").scanner, torchmar.load_scan("scan").scanner):
        assert found.geometry == torchmar.load_scanner("scan/a_recon.xtekct").geometry


@pytest.mark.parametrize("key", ["OffsetX", "SrcToDetector", "AngularStep", "VoxelSizeX"])
def test_a_nikon_number_that_would_overflow_is_named(key):
    with pytest.raises(InputError, match=f"{key} = 1e"):
        torchmar.load_scanner(xtekct(**{key: 1e308}))


@pytest.mark.parametrize(("table_jitters", "drift_deg"), [(False, 0), (True, 0), (False, 12)])
def test_the_views_decide_whether_nikons_log_is_right(table_jitters, drift_deg):
    views, random = 180, np.random.default_rng(0)
    steady = np.arange(views) * 2.0 + drift_deg * np.sin(np.linspace(0, np.pi, views))
    logged = steady + np.r_[0, random.normal(0, 0.8, views - 1)]
    true = logged if table_jitters else steady
    path = xtekct(Projections=views, AngularStep=2, InitialAngle=0)
    for number, angle in enumerate(np.radians(true), 1):
        blob = np.exp(-((np.arange(BINS) - 14.5 - 8 * np.sin(angle)) ** 2) / 8) * np.ones((ROWS, 1))
        tifffile.imwrite(f"scan/nut 2_{number:04}.tif", random.poisson(6e4 * np.exp(-blob)).astype("u2"))
    Path("scan/_ctdata.txt").write_text("".join(f"{n}\t{angle:.4f}\t1\n" for n, angle in enumerate(logged, 1)))
    found = np.degrees(torchmar.load_scanner(path).geometry.view_angles())
    assert np.std(found - true) < (0.4 if drift_deg else 1e-3)
