"""The uncertainty map's way from a method to Python, files, pictures and pages. Stand-ins give known maps."""

import dataclasses
import json
import pickle
import shutil
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmar
from tests.browser import browser, needs_chromium
from tests.cli.test_cones import BEAM, GRID, scan_of
from tests.dicom import PIXEL_MM, ct, needs_dciodvfy, save, violations
from tests.helpers import projector_of
from tests.volumes import read_on_grid_of, write_with_slices_first
from torchmar.runs.ledger import Ledger

HU = np.stack([np.pad(np.full((20, 20), 10.0), ((6, 6), (8, 12)), constant_values=-1000)] * 3)
HU[1, 8:12, 10:20] = HU[2, 8:10, 10:21] = 200
HU[1, 20:22, 12:14] = 3071
HU[:, 16:18, 20:22] = -1000  # gas, which is a part of the body
MAP = np.where(HU > 100, 80.5, 0).astype("f4")
PIXEL_CM2 = (PIXEL_MM / 10) ** 2
OUTLINE = (90, 220, 255)


@pytest.fixture(autouse=True)
def known_maps(monkeypatch):
    """In an image, all over 100 HU is uncertain by 80.5 HU. The method `unsure` is, by 0.02 /cm, everywhere."""

    def correct(given, *_, **__):
        hu = torch.tensor(given[0])
        return torchmar.Result(hu, hu > 3000, uncertainty=80.5 * (hu > 100))

    monkeypatch.setattr("torchmar.pipeline.images.correct_slice", correct)
    monkeypatch.setattr("torchmar.methods.registry._registered", {})

    @torchmar.register_method("unsure")
    class Unsure(torchmar.Method):
        def solve(self, problem):
            image = torchmar.FBP(problem.projector)(problem.data.corrected)
            return torchmar.Result(image, image > 1, uncertainty=torch.full_like(image, 0.02))


def series(folder="in"):
    for z, hu in enumerate(HU):
        save(ct(hu, 2 * z), Path(folder, str(z)))


def record():
    return json.loads(Path("out/run.json").read_text())


def read_series(folder="out/uncertainty-dicom"):
    return [pydicom.dcmread(path) for path in sorted(Path(folder).iterdir())]


def test_a_batch_gets_its_maps_in_hu_and_one_warning(hips):
    batch = torchmar.Scan(np.stack([hips.sinogram] * 2), hips.scanner)
    with pytest.warns(torchmar.TorchmarWarning, match=r"in 2 slice\(s\), at most 100% of the body") as caught:
        image, uncertainty = torchmar.reconstruct(batch, method="unsure", return_uncertainty=True)
    water = torchmar.make_method(projector_of(hips.scanner), hips.scanner.data).calibration.water_per_cm
    assert (len(caught), uncertainty.shape, uncertainty.dtype) == (1, image.shape, np.float32)
    np.testing.assert_allclose(uncertainty, 20 / water, rtol=1e-5)


@pytest.mark.parametrize("cone", [False, True])
def test_the_map_is_cut_to_a_zoomed_image_and_gets_none_of_its_surroundings(hips, cone):
    scan = scan_of(BEAM, [((10, 0, 0), 85, 0.2)]) if cone else hips  # the ball is wider than the detector
    zoom = torchmar.Projector(scan.scanner.geometry, scan.scanner.image.replace(size=(20, 22), pixel_mm=1.0))
    method = torchmar.make_method(zoom, scan.scanner.data, method="unsure")
    assert (method.field_for(method.measure(torch.tensor(scan.sinogram))).surroundings is not None) == cone
    result = method.run(torch.tensor(scan.sinogram))
    torch.testing.assert_close(result.uncertainty, torch.full_like(result.image, 0.02))


def test_uncalibrated_data_keep_their_units_and_are_judged_in_hu(hips):
    with pytest.warns(torchmar.TorchmarWarning, match=r"10% of the body \(5.5 cm²\)"):
        _, uncertainty = torchmar.correct_image(HU[1] / 100 + 50, PIXEL_MM, uncalibrated=True, return_uncertainty=True)
    np.testing.assert_allclose(uncertainty, MAP[1] / 100, rtol=0.02)
    with pytest.warns(torchmar.TorchmarWarning, match="uncertain by over 50 HU"):
        _, uncertainty = torchmar.reconstruct(hips, method="unsure", uncalibrated=True, return_uncertainty=True)
    np.testing.assert_allclose(uncertainty, 0.02, rtol=0.1)


def test_images_get_one_warning_and_only_for_much_of_the_body():
    with pytest.warns(torchmar.TorchmarWarning, match=r"in 1 slice\(s\), at most 10% .* in slice 1;") as caught:
        image, uncertainty = torchmar.correct_image(HU, PIXEL_MM, return_uncertainty=True)
    assert len(caught) == 1
    np.testing.assert_array_equal([image, uncertainty], [HU, MAP])
    little = HU[0].copy()
    little[8:12, 10:19], little[20:24, 10:20] = 200, 3071  # 10 % of the body without its metal
    with warnings.catch_warnings(action="error"):
        torchmar.correct_image(little, PIXEL_MM)


def test_a_method_without_a_map_says_so_and_an_old_result_has_none(hips):
    with pytest.raises(torchmar.InputError, match="li gives no uncertainty map"):
        torchmar.reconstruct(hips, method="li", return_uncertainty=True)
    old = torchmar.Result(torch.zeros(2, 2))
    del vars(old)["uncertainty"]
    assert dataclasses.replace(pickle.loads(pickle.dumps(old))).uncertainty is None


@pytest.mark.parametrize("enhanced", [False, True])
def test_dicom_gets_a_series_with_the_extent_and_one_warning(run, enhanced):
    save(ct(HU, [0, 2, 4], slope=0.5), Path("in/0")) if enhanced else series()
    status, _, said = run("reconstruct in --out out")
    assert (status, said.count("warning"), "1.7 cm³" in said) == (0, 1, True)
    np.testing.assert_array_equal(np.load("out/uncertainty.npy"), MAP, strict=True)
    assert record()["uncertain"] == {
        "volume_cm3": round(62 * PIXEL_CM2 * 0.2, 3),
        "share_of_body": round(62 / 1196, 4),
        "worst_slice": {"number": 1, "area_cm2": round(40 * PIXEL_CM2, 3), "share_of_body": round(40 / 396, 4)},
    }
    files = read_series()
    first = files[0]
    scale = first.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence[0] if enhanced else first
    values = np.squeeze([file.pixel_array for file in files]) * scale.RescaleSlope + scale.RescaleIntercept
    np.testing.assert_array_equal(values, MAP if enhanced else np.ceil(MAP))
    assert (first.SeriesNumber, first.SeriesDescription) == (3001, "MAR torchmar uncertainty auto Secret pelvis")
    assert len({file.SeriesInstanceUID for file in files + read_series("out/metal-dicom")}) == 2
    events = EventAccumulator("out").Reload()
    assert [each.value for each in events.Scalars("result/uncertain_share")] == pytest.approx([0, 40 / 396, 22 / 400])
    assert len(events.Images("result/uncertainty")) == 1
    outline = np.argwhere((np.array(Image.open("out/picture.png"))[:-30] == OUTLINE).all(-1))  # above the scale
    assert (np.ptp(outline, axis=0) + 1).tolist() == [14 * 7, 10 * 7]  # enlarged 7 times

    shutil.copytree("out/uncertainty-dicom", "in/map")
    status, _, said = run("reconstruct in --out other")
    assert (status, f"left out {len(files)} uncertainty map(s)" in said) == (0, True)


@needs_dciodvfy
@pytest.mark.parametrize("enhanced", [False, True])
def test_the_series_is_as_valid_as_the_masks(run, enhanced):
    save(ct(HU, [0, 2, 4]), Path("in/0")) if enhanced else series()
    run("reconstruct in --out out")
    assert violations("out/uncertainty-dicom/000001.dcm") <= violations("out/metal-dicom/000001.dcm")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hdr", "a.nhdr", "a.mha"])
def test_a_volume_gets_floats_on_its_grid(run, name):
    write_with_slices_first(HU, name)
    assert run(f"reconstruct {name} --out out")[0] == 0
    np.testing.assert_array_equal(read_on_grid_of(name, f"out/uncertainty{name[1:]}"), MAP, strict=True)
    assert record()["uncertain"]["volume_cm3"] == pytest.approx(62 * 0.012)


def test_big_endian_volumes_in_one_folder_each_get_theirs(run):
    itk = pytest.importorskip("SimpleITK")
    Path("in").mkdir()
    source = nibabel.Nifti1Image(HU.T, np.diag([-2, 2, 3, 1]), nibabel.Nifti1Header(endianness=">"))
    source.set_data_dtype(">i2")
    source.to_filename("in/a.nii")
    headers = {
        "b.nrrd": "NRRD0004\ntype: short\ndimension: 3\nsizes: 40 32 3\nendian: big\nencoding: raw\n\n",
        "c.mha": "NDims = 3\nDimSize = 40 32 3\nBinaryData = True\nBinaryDataByteOrderMSB = True\n"
        "ElementType = MET_SHORT\nElementDataFile = LOCAL\n",
    }
    for name, header in headers.items():
        Path("in", name).write_bytes(header.encode() + HU.astype(">i2").tobytes())
    assert run("reconstruct in --out out")[0] == 0
    written = [itk.GetArrayFromImage(itk.ReadImage(path)) for path in Path("out").glob("*/uncertainty.[nm][irh]*")]
    np.testing.assert_array_equal(written, [MAP] * 3)


@pytest.mark.parametrize("released", [False, True])
def test_what_is_not_known_is_never_certain(run, monkeypatch, released):
    series()
    whole, put = Path("in/0").read_bytes(), Ledger.put

    def without_maps(ledger, key, facts, uncertainty, **arrays):
        put(ledger, key, {name: fact for name, fact in facts.items() if name != "extents"}, **arrays)

    Path("in/0").write_bytes(whole[:-9])
    with monkeypatch.context() as patch:
        if released:
            patch.setattr(Ledger, "put", without_maps)
        assert run("reconstruct in --no-neighbours --out out")[0] == 1
    assert not list(Path("out").glob("uncertainty*")) if released else np.isnan(np.load("out/uncertainty.npy")[0]).all()
    Path("in/0").write_bytes(whole)
    status, _, said = run("reconstruct in --no-neighbours --out out")
    assert (status, "resuming: 2 of 3" in said, "2 slice(s) without an uncertainty map" in said) == (0, True, released)
    unknown = np.c_[[False, released, released]][..., None]
    np.testing.assert_array_equal(np.load("out/uncertainty.npy"), np.where(unknown, np.nan, MAP))
    np.testing.assert_array_equal([file.pixel_array for file in read_series()], np.where(unknown, 65535, np.ceil(MAP)))


def test_a_failed_slice_of_a_volume_is_as_uncertain_as_can_be(run, monkeypatch):
    def correct(given, *_, **__):
        assert given[0].max() < 3000
        return torchmar.Result(torch.tensor(given[0]), uncertainty=torch.zeros(given[0].shape))

    monkeypatch.setattr("torchmar.pipeline.images.correct_slice", correct)
    nibabel.Nifti1Image(HU.T, np.diag([-2, 2, 3, 1])).to_filename("a.nii")
    assert run("reconstruct a.nii --out out")[0] == 1
    assert nibabel.load("out/uncertainty.nii").get_fdata().min((0, 1)).tolist() == [0, np.finfo("f4").max, 0]


def test_a_cone_gets_a_volume_which_goes_with_its_run(run):
    torchmar.save_scan(scan_of(), "scan.npz")
    Path("out").mkdir()
    Path("out/uncertainty.nii").write_text("my own")
    assert "uncertainty.nii exists already" in run("reconstruct scan.npz --method unsure --out out")[2]
    status, _, said = run("reconstruct scan.npz --method unsure --out out --overwrite")
    assert (status, said.count("cm³")) == (0, 1)
    for written in (np.load("out/uncertainty.npy"), nibabel.load("out/uncertainty.nii").get_fdata().T):
        np.testing.assert_allclose(written, np.full(GRID.shape, 100), rtol=0.05)
    assert record()["uncertain"]["volume_cm3"] == pytest.approx(4 / 3 * np.pi * 3.6**3, rel=0.1)
    assert len(EventAccumulator("out").Reload().Images("result/uncertainty")) == 1
    series()
    assert run("reconstruct in --out out --overwrite")[0] == 0
    assert run("reconstruct scan.npz --method fbp --out out --overwrite")[0] == 0
    assert ([*Path("out").glob("uncertainty*")], "uncertain" in record()) == ([], False)


def test_a_clusters_workers_send_their_maps(run):
    distributed = pytest.importorskip("distributed")
    series()
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        assert run(f"reconstruct in --out out --scheduler {cluster.scheduler_address}")[0] == 0
    np.testing.assert_array_equal(np.load("out/uncertainty.npy"), MAP)
    assert record()["uncertain"]["worst_slice"]["number"] == 1


def test_a_page_warns_once_and_has_its_box_only_with_a_map(run):
    series()
    torchmar.save_scan(scan_of(), "scan.npz")
    for line in ("in", "in --slice 1 --methods auto", "scan.npz --methods fbp,unsure", "scan.npz --methods fbp"):
        assert run(f"compare {line} --out page.html --overwrite")[0] == 0
        page = Path("page.html").read_text("utf-8")
        assert page.count("the image is uncertain") == page.count('id="uncertain"') == (not line.endswith("fbp"))


@needs_chromium
def test_every_page_can_tint_what_is_uncertain(run):
    def tinted(name, view=""):
        canvas = f"document.querySelector('[data-image={name}]{view}')"
        pixels = f"{canvas}.getContext('2d').getImageData(0, 0, {canvas}.width, {canvas}.height).data"
        red, _, blue, _ = np.reshape(tab.value(f"[...{pixels}]"), (-1, 4)).T
        return red != blue

    series()
    torchmar.save_scan(scan_of(), "scan.npz")
    pages = {
        "in": ("auto", MAP[1] > 50),
        "in --slice 2 --methods auto": ("auto", MAP[2] > 50),
        "scan.npz --methods fbp,unsure": ("unsure", np.ones(GRID.size, bool)),
        "scan.npz --methods fbp,unsure --slice 4": ("unsure", np.ones(GRID.size, bool)),
    }
    with browser() as tab:
        for line, (name, expected) in pages.items():
            assert run(f"compare {line} --out page.html --overwrite")[0] == 0
            tab.open(Path("page.html"))
            tab.value("typeof ready == 'object' && ready")
            assert not tinted(name).any()
            tab.click("#uncertain")
            np.testing.assert_array_equal(tinted(name), expected.ravel())
            assert "--slice" in line or tinted(name, "[data-view=sagittal]").any()
            assert not tinted("uncorrected").any()
            tab.click("#uncertain")
            assert not tinted(name).any()
