"""torchmar.metrics against scikit-image, the data's own scoring script and published figures."""

import importlib.util
import math

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.metrics import mean_squared_error, peak_signal_noise_ratio, structural_similarity

import torchmar
from tests.helpers import DATA, needs_data
from torchmar import metrics

WANG = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}


def patient(slices=None):
    """A disc of water with a bar of bone and a pin, on pixels of 1 mm: the image in HU, and the metal."""
    y, x = np.mgrid[-60:60, -70:70] + 0.5
    hu = np.where(np.hypot(x, y) < 55, 0.0, -1000.0)
    hu[40:50, 50:90] = 800
    metal = (np.hypot(x, y - 5) < 4).astype(float)
    return (hu, metal) if slices is None else (np.stack([hu] * slices), np.stack([metal] * slices))


def noisy(hu, std=30):
    return hu + np.random.default_rng(0).normal(0, std, hu.shape)


def test_the_measures_are_those_of_scikit_image():
    truth = ndimage.gaussian_filter(patient()[0], 1)
    image = noisy(truth)
    assert metrics.rmse(image, truth) == pytest.approx(math.sqrt(mean_squared_error(truth, image)))
    assert metrics.psnr(image, truth, 2000) == pytest.approx(peak_signal_noise_ratio(truth, image, data_range=2000))
    assert metrics.ssim(image, truth, 2000) == pytest.approx(
        structural_similarity(truth, image, data_range=2000, **WANG)
    )
    assert metrics.dice([1, 1, 0, 0], [0, 1, 1, 1]) == 0.4


def test_tensors_and_unsigned_images_are_taken():
    image = torch.full((4, 4), 2.0, requires_grad=True)
    assert metrics.rmse(image.bfloat16(), np.full((4, 4), 5)) == 3
    assert metrics.rmse(np.zeros(3, np.uint8), np.full(3, 200, np.uint8)) == 200


@needs_data
@pytest.mark.parametrize("slices", [None, 12])
def test_our_scores_are_those_of_the_datas_own_script(tmp_path, slices):
    spec = importlib.util.spec_from_file_location("score", DATA.parent / "score.py")
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    hu, metal = patient(slices)
    hu = hu + 50 * np.sin(np.arange(140) ** 1.3)  # edges far from the metal
    image = noisy(ndimage.gaussian_filter(hu + 9000 * metal, 1))
    np.savez(file := tmp_path / "truth.npz", hu=hu, metal=metal, pixel_mm=0.9)
    theirs, ours = script.score(file, image), metrics.score(image, hu, metal, 0.9)
    assert [round(ours[name], 1) for name in ("body", "near")] == [theirs["body"], theirs["near"]]
    assert [round(ours[name], 2) for name in ("sharpness", "dice")] == [theirs["sharp"], theirs["metal"]]
    assert round(ours["bone"], 1) == script.bone_error(file, image)
    uncertainty = np.abs(noisy(np.zeros_like(hu), 60))
    counts = metrics.flags(image, hu, metal, uncertainty)
    assert counts == script.flags(file, image, uncertainty)
    assert 0 < counts["caught"] < counts["wrong"] < counts["flagged"]


@needs_data
def test_syndeeplesions_uncorrected_images_have_their_known_psnr():
    folder, found = DATA / "syndeeplesion", []
    masks = np.load(folder / "testmask.npz")["masks"]
    for number in range(10):
        with h5py.File(folder / f"{number}.h5") as case, h5py.File(folder / "gt.h5") as clean:
            found.append(metrics.syndeeplesion(case["ma_CT"][:], clean["image"][:], masks[:, :, number])["psnr_db"])
    assert np.mean(found) == pytest.approx(30.1, abs=0.05)


def test_syndeeplesions_rule_clips_and_leaves_out_the_metal():
    truth, mask = np.full((40, 40), 0.2), np.zeros((80, 80))
    truth[0, 0], mask[39:61, 39:61] = 0.6, 1
    image = truth.copy()
    image[0, 0], image[19:31, 19:31], image[5, 5] = 0.9, 3.0, 0.3  # only the last of these is an error
    assert metrics.syndeeplesion(image, truth, mask)["psnr_db"] == pytest.approx(20 * math.log10(0.5 / (0.1 / 40)))


def test_the_aapm_scores_of_a_perfect_image():
    hu, metal = patient()
    assert metrics.aapm(hu + 9000 * metal, hu, metal, 1.0) == pytest.approx(
        dict.fromkeys(["rmse_hu", "noise_hu", "streak_hu", "range_shift_mm"], 0)
        | dict.fromkeys(["ssim", "metal_dice", "metal_volume", "bone_dice", "bone_volume"], 1)
        | {"sharpness": math.nan},  # most of this truth is flat
        nan_ok=True,
    )


def test_each_aapm_score_sees_its_own_fault():
    hu, metal = patient()

    def scores(image, truth=hu):
        return metrics.aapm(image + 9000 * metal, truth, metal, 1.0)

    grainy = scores(noisy(hu, 20))
    assert (grainy["rmse_hu"], grainy["noise_hu"]) == pytest.approx((20, 20), rel=0.15)
    assert grainy["streak_hu"] == pytest.approx(
        2 * 2.063 * 20, rel=0.05
    )  # a Gaussian's mean beyond its 95th percentile
    banded = hu.copy()
    banded[75, 40:100] = -100  # 60 mm with a tenth less stopping power
    assert scores(banded)["range_shift_mm"] == pytest.approx(6)
    thinned = hu.copy()
    thinned[40:45, 50:90] = 0
    assert (scores(thinned)["bone_volume"], scores(thinned)["bone_dice"]) == pytest.approx((0.5, 2 / 3))
    textured = noisy(hu, 200)
    assert scores(np.where(hu > -500, textured / 2, textured), textured)["sharpness"] == pytest.approx(0.5, abs=0.1)
    assert metrics.aapm(hu + 9000 * np.roll(metal, 200), hu, metal, 1.0)["metal_dice"] == 0


def test_the_aapm_ssim_is_scikit_images_over_the_body():
    hu = patient()[0]
    image = np.where(hu > -500, noisy(hu, 100), hu)
    theirs = structural_similarity(hu + 1000, image + 1000, data_range=5000, full=True, **WANG)[1]
    assert metrics.aapm(image, hu, None, 1.0)["ssim"] == pytest.approx(theirs[hu > -500].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda hu, metal: metrics.score(hu[1:], hu, metal, 1), r"image_hu has \(119, 140\)"),
        (lambda hu, metal: metrics.score(hu, hu, metal, 0), "above 0"),
        (lambda hu, metal: metrics.flags(hu, hu, metal, hu[1:]), r"uncertainty has \(119, 140\)"),
        (lambda hu, metal: metrics.aapm(hu[None], hu[None], metal[None], 1), "one slice"),
        (lambda hu, metal: metrics.syndeeplesion(hu, hu, metal[..., None]), "one mask"),
        (lambda hu, metal: metrics.ssim(hu[:5], hu[:5], 1), "11 × 11"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(torchmar.InputError, match=message):
        call(*patient())
