import nibabel
import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.utils.data import DataLoader

import torchmar
from tests import dicom
from tests.helpers import DATA, needs_data, projector_of, small_scanner
from torchmar.datasets import SimulatedPairs
from torchmar.simulation import hardware
from torchmar.simulation.phantoms import pelvis_hu
from torchmar.simulation.sites import Sites

HU = pelvis_hu(torchmar.ImageGrid(size=128, pixel_mm=400 / 128))
WATER = float(torchmar.attenuation("water"))


def same(one, other):
    return all(torch.equal(one[key], other[key]) for key in one)


def test_the_keys_agree_with_each_other_and_with_the_slice():
    pairs = SimulatedPairs(HU, 128, repeats=3, flaws=False, photons=1e9, implants="stems", metals="titanium")
    projector = projector_of(pairs.scanner)
    fbp = torchmar.make_method(projector, pairs.scanner.data, method="fbp")
    for item in pairs:
        outside, tissue = ~item["trace"], torch.tensor(ndimage.distance_transform_edt(item["mask"] == 0) > 3)
        assert (item["truth"] / WATER * 1000 - 1000 - torch.tensor(HU)).abs().mean() < 10
        assert (item["sinogram"] - projector(item["truth"]))[outside].abs().mean() < 0.02
        assert item["trace"][item["sinogram"] - projector(item["truth"]) > 0.6].all()
        assert torch.equal(item["li_sinogram"][outside], item["sinogram"][outside])
        assert (item["li_image"] - item["truth"])[tissue].abs().mean() < 0.03 * WATER
        torch.testing.assert_close(fbp(item["sinogram"]), item["uncorrected"], atol=1e-4, rtol=0)
        assert item["uncorrected"][item["mask"] > 0.7].mean() > 5 * WATER


def test_the_dose_sets_the_noise_in_air():
    air = SimulatedPairs(HU, 64, flaws=False, photons=1e4)[0]["sinogram"][:, [0, -1]]
    assert air.std() == pytest.approx(0.01, rel=0.25)  # the water correction's slope is a little under 1


def test_a_scanner_of_counts_gives_water_corrected_pairs_on_its_own_scale():
    pairs = SimulatedPairs(HU, small_scanner(water_per_cm=0.25), flaws=False, implants="seeds")
    assert (pairs.scanner.data.kind, pairs.scanner.data.photons) == ("water-corrected", None)
    item = pairs[0]
    soft = (item["truth"] / 0.25 - 1.05).abs() < 0.01
    assert item["li_image"][soft].mean() == pytest.approx(0.2625, rel=0.02)


def test_an_item_depends_on_the_seed_the_epoch_and_its_index_alone():
    pairs = SimulatedPairs(HU, 32, repeats=3)
    first = [pairs[index] for index in (0, 1, 2)]
    assert same(SimulatedPairs(HU, 32, repeats=5)[2], first[2])
    assert same(pairs[-2], first[1])
    others = [first[1], SimulatedPairs(HU, 32, seed=1)[0]]
    pairs.set_epoch(1)
    assert not any(torch.equal(each["mask"], first[0]["mask"]) for each in (*others, pairs[0]))
    assert not torch.equal(pairs[0]["mask"], others[1]["mask"])


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_persistent_workers_make_the_same_items_in_each_epoch(start):
    pairs = SimulatedPairs(HU, 32, repeats=4)
    workers = 2 if start == "fork" else 1
    loader = DataLoader(pairs, 2, num_workers=workers, multiprocessing_context=start, persistent_workers=True)
    for epoch in (0, 1):
        pairs.set_epoch(epoch)
        assert all(same(one, other) for one, other in zip(loader, DataLoader(pairs, 2), strict=True))


def test_a_folder_gives_its_clean_slices_at_their_true_size(tmp_path):
    with_metal = np.where(HU > 850, 3000, HU)
    for z, hu in enumerate([HU, with_metal, np.full_like(HU, -1000)]):
        dicom.save(dicom.ct(hu, z, PixelSpacing=[1.5, 1.5]), tmp_path / f"{z}.dcm")
    with pytest.warns(torchmar.TorchmarNote, match="left out 2 .*1 with metal.*1 without a body"):
        assert len(SimulatedPairs(tmp_path, 64)) == 1
    nibabel.save(nibabel.Nifti1Image(np.dstack([HU.T] * 2), np.diag([-5, -5, 1, 1])), tmp_path / "large.nii")
    pairs = SimulatedPairs([tmp_path / "0.dcm", tmp_path / "large.nii"], 64)
    widths = [float((item["truth"] > WATER / 2).any(0).sum()) * 400 / 64 for item in pairs]
    assert widths == pytest.approx([330 * 1.5 / 3.125, 368, 368], abs=10)  # the last two were 528 mm wide
    np.save(tmp_path / "stack.npy", np.stack([HU[::-1], HU]))
    assert same(SimulatedPairs(tmp_path / "stack.npy", 32)[1], SimulatedPairs([HU, torch.tensor(HU)], 32)[1])


@pytest.mark.parametrize("kind", ["screws", "stems", "cups", "plates", "fillings"])
def test_implants_lie_in_the_body_at_bone(kind):
    grid, sites = torchmar.ImageGrid(size=128, pixel_mm=400 / 128), Sites(HU, 400 / 128)
    from_bone_mm = ndimage.distance_transform_edt(HU < 200) * grid.pixel_mm
    for seed in range(8):
        parts = hardware.random_implants(sites, [kind], np.random.default_rng(seed))
        metal = sum(hardware.shares_of(parts, grid).values())
        assert 0 < metal.max() <= 1 + 1e-6
        assert metal[ndimage.binary_fill_holes(HU > -500)].sum() > 0.95 * metal.sum()
        assert np.average(from_bone_mm, weights=metal) < 8


def test_a_hollow_part_has_the_area_and_place_of_its_ring():
    grid, circle = torchmar.ImageGrid(size=(30, 40), pixel_mm=1.5), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ring = hardware.shares_of([hardware.Part(7 - 4j + np.r_[10 * circle, 6 * circle[::-1]], "steel")], grid)["steel"]
    assert ring.sum() * 1.5**2 == pytest.approx(np.pi * 64, rel=0.04)
    assert [(ring * each).sum() / ring.sum() for each in grid.coordinates_mm()] == pytest.approx([7, -4], abs=0.1)


@needs_data
def test_on_real_patients_the_metal_is_in_the_body_and_nmar_helps():
    pairs = SimulatedPairs(DATA / "anatomy", 96, seed=5)
    assert len(pairs) == 11
    for item in pairs:
        assert item["mask"][ndimage.binary_fill_holes(item["truth"] > WATER / 3)].sum() > 0.8 * item["mask"].sum() > 0
    scores = torchmar.evaluate([], pairs, baselines=["fbp", "nmar"])
    assert scores.mean("nmar") < 0.7 * scores.mean("fbp")
    with pytest.raises(torchmar.InputError, match="only 3 with metal"):
        SimulatedPairs(DATA / "clinical-metal", 96)


@pytest.mark.parametrize(
    ("source", "more", "message"),
    [
        ("nowhere", {}, "no such file"),
        ([], {}, "no clean slices"),
        ((HU + 1000) / 2000, {}, "may not be in HU"),
        (HU, {"implants": ["screw"]}, "did you mean 'screws'"),
        (HU, {"metals": "stel"}, "did you mean 'steel'"),
        (HU, {"photons": -1}, "photons"),
        (HU, {"scanner": 2.5}, "image's side"),
    ],
)
def test_bad_input_is_refused(source, more, message):
    with pytest.raises(torchmar.InputError, match=message):
        SimulatedPairs(source, **{"scanner": 32} | more)
