import json

import h5py
import numpy as np
import pytest
from torch.utils.data import Subset

import torchmar
from tests.helpers import DATA, ROOT, needs_data
from torchmar.datasets import SynDeepLesion

STORED = {"sinogram": "ma_sinogram", "li_sinogram": "LI_sinogram", "uncorrected": "ma_CT", "li_image": "LI_CT"}


@pytest.fixture
def published(tmp_path):
    """Two slices with implants 2 and 10, in the published layout. Each array is filled with a number of its own."""
    root, masks = tmp_path / "train", np.zeros((512, 512, 11), np.float32)
    for slice_number, name in enumerate(["b/048", "a/007"]):
        (folder := root / "train_640geo" / name).mkdir(parents=True)
        with h5py.File(folder / "gt.h5", "w") as file:
            file.create_dataset("image", (416, 416), "f4", fillvalue=slice_number)
        for implant in (2, 10):
            with h5py.File(folder / f"{implant}.h5", "w") as file:
                for number, key in enumerate(STORED.values()):
                    file.create_dataset(
                        key, (416, 416) if "CT" in key else (640, 641), "f4", fillvalue=implant + number
                    )
                file.create_dataset("metal_trace", (640, 641), "u1")[:, 5] = 1
    masks[:128, :256, 10] = 1
    np.save(root / "trainmask.npy", masks)
    (root / "train_640geo_dir.txt").write_text("b/048/gt.h5\r\na/007/gt.h5\r\n\r\n")
    return root


def test_the_published_layout_is_read_in_its_lists_order(published):
    pairs = SynDeepLesion(published.parent, "train")
    assert pairs.names == ["b/048/2", "b/048/10", "a/007/2", "a/007/10"]
    item = pairs[3]
    assert [item[key].mean() for key in (*STORED, "truth")] == [10, 11, 12, 13, 1]
    assert item["trace"][:, 5].all()
    assert item["trace"].sum() == 640
    assert item["mask"][:104, :208].sum() == pytest.approx(104 * 208, rel=0.01) == item["mask"].sum()
    assert SynDeepLesion(published / "train_640geo" / "a", "train").names == ["007/2", "007/10"]


def test_what_is_missing_or_damaged_is_named(published):
    with pytest.raises(torchmar.InputError, match=r"no testmask\.npy"):
        SynDeepLesion(published)
    (published / "train_640geo/a/007/gt.h5").unlink()
    (published / "train_640geo/b/048/2.h5").write_text("half a file")
    with pytest.warns(torchmar.TorchmarWarning, match="1 of its 2 slices are missing"):
        pairs = SynDeepLesion(published, "train")
    with pytest.raises(torchmar.InputError, match=r"2\.h5: is truncated"):
        pairs[0]


@needs_data
def test_the_computed_li_is_about_as_good_as_the_data_sets_own_in_the_papers_groups():
    scores = torchmar.evaluate(lambda batch: batch["li_image"], SynDeepLesion(DATA / "syndeeplesion"), baselines=[])
    own = [37.6, 33.0, 34.8, 39.9, 39.3, 39.7, 35.9, 34.3, 39.5, 39.4]  # from the data's README
    gains = np.subtract([case["psnr_db"] for case in scores.cases], own)
    assert -0.2 < gains.min() < gains.max() < 1.3  # the data set's FBP is not ours, and is noisier
    groups = [{int(case["case"]) for case in cases} for _, cases in scores._groups()[:-1]]
    assert groups == [{1, 7}, {2, 6}, {0, 9}, {4, 8}, {3, 5}]


@needs_data
def test_nmar_has_the_scorecards_figures():
    recorded = json.loads((ROOT / "docs" / "scorecard.json").read_text("utf-8"))["sources"]["syndeeplesion"]
    scores = torchmar.evaluate("nmar", Subset(SynDeepLesion(DATA / "syndeeplesion"), [7, 3]), baselines=[])
    assert [case["case"] for case in scores.cases] == ["7", "3"]
    for case in scores.cases:
        for figure in ("psnr_db", "ssim", "near", "body"):
            assert case[figure] == pytest.approx(recorded[case["case"]]["scores"]["nmar"][figure], rel=1e-3)
