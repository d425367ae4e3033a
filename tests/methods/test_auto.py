import dataclasses
import pickle

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import KINDS, XCIST, beam, needs_data, noise, projector_of, xcist_scan
from torchmar.metrics.truth import Truth


def run(scan, **settings):
    method = torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, **settings)
    result = method.run(torch.tensor(scan.sinogram))
    hu = method.to_hu(result.image).numpy()
    errors = Truth.of(scan).errors(hu)
    return result, np.array(list(errors.values()))


def told_nothing(scan):
    return dataclasses.replace(scan, scanner=dataclasses.replace(scan.scanner, data=torchmar.DataFormat()))


def water_corrected(kind="flat", photons=2e7, **simulation):
    far = {} if kind == "parallel" else {"source_to_center_mm": 560, "source_to_detector_mm": 980}
    geometry, data = beam(kind, views=240, bins=260, bin_mm=1.4, **far), torchmar.DataFormat(kvp=120, photons=photons)
    scanner = torchmar.Scanner(geometry, torchmar.ImageGrid(size=(120, 172), pixel_mm=2), data)
    return told_nothing(torchmar.simulate("pelvis", scanner, **simulation))


@pytest.mark.parametrize("kind", KINDS)
def test_it_calibrates_itself_and_beats_nmar(kind):
    scan = water_corrected(kind)
    result, errors = run(scan)
    assert (errors < 0.75 * run(scan, method="nmar")[1]).all()
    assert result.estimates["metal_rays_used"]
    assert result.estimates["metal_like"] == "titanium"
    assert not result.warnings
    assert (result.metal.numpy() != (scan.truth_metal >= 0.5)).sum() <= 0.1 * result.metal.sum()


def test_rays_that_fit_no_model_are_left_out():
    scan = water_corrected()
    paths = projector_of(scan.scanner)(torch.tensor(scan.truth_metal)).numpy()
    scattered = dataclasses.replace(scan, sinogram=scan.sinogram + 0.3 * paths**2 * (1 + noise(240, 1).sin().numpy()))
    result, errors = run(scattered)
    assert not result.estimates["metal_rays_used"]
    assert "left out" in result.notes[0]
    np.testing.assert_allclose(errors, run(scan, metal_rays="ignore")[1], rtol=0.05)
    assert (errors < run(scattered, metal_rays="use")[1]).all()


def test_without_metal_it_finds_none_and_beats_fbp():
    scan = water_corrected(implants="none", photons=2e5)
    result, errors = run(scan)
    assert not result.metal.any()
    assert errors < run(scan, method="fbp")[1]


def test_a_wrong_geometry_is_warned_of():
    scan = water_corrected(implants="none")
    wrong = dataclasses.replace(scan.scanner, geometry=scan.scanner.geometry.replace(arc_deg=250))
    assert "check the geometry" in run(dataclasses.replace(scan, scanner=wrong))[0].warnings[-1]


def test_gradients_reach_the_sinogram_and_the_prior():
    scan = water_corrected()
    method, sinogram = torchmar.make_method(projector_of(scan.scanner), iterations=4), torch.tensor(scan.sinogram)
    sinogram.requires_grad_()
    prior = torch.tensor(0.19 * (scan.truth_hu > -500), dtype=torch.float32, requires_grad=True)
    method(sinogram, prior=prior)[50:70, 76:96].mean().backward()
    assert prior.grad.isfinite().all()
    assert prior.grad.any()
    change = method.projector(0.002 * (prior.detach() > 0))  # the body grows denser by 0.002 /cm
    assert float((sinogram.grad * change).sum()) == pytest.approx(0.002, rel=0.15)


@needs_data
def test_it_beats_the_reference_nmar_on_a_scan_from_another_simulator():
    assert (run(xcist_scan("shoulder_cobalt"))[1] < np.multiply(XCIST["shoulder_cobalt"], (0.75, 0.65))).all()


def test_it_serves_as_a_layer(hips):
    method = torchmar.make_method(projector_of(hips.scanner), hips.scanner.data, iterations=2, metal_rays="use")
    counts = torch.tensor(hips.sinogram)
    expected = method(counts)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert torch.equal(pickle.loads(pickle.dumps(method))(counts), expected)
    assert (method(counts.double()) - expected).abs().median() < 1e-5
    assert method(counts[None][:0]).shape == (0, 96, 96)
    with pytest.raises(torchmar.InputError, match="pass a batch"):
        torch.vmap(method)(counts[None])


@pytest.mark.parametrize(("views", "size"), [(1, 3), (2, 1), (5, 16)])
def test_the_smallest_scans_stay_finite(views, size):
    projector = torchmar.Projector(beam("flat", views=views, bins=20), torchmar.ImageGrid(size=size, pixel_mm=2))
    image = torch.full((size, size), 0.2)
    image[size // 2, size // 2] = 20
    assert torchmar.make_method(projector, iterations=3)(projector(image)).isfinite().all()
