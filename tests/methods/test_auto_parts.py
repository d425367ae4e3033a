"""The parts of ``auto``, each against something independent of it."""

import math
from unittest import mock

import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import noise, projector_of, relative_error
from tests.methods.test_auto_flaws import FLAWS, screws, spine
from torchmar.methods.auto.fit import Fit
from torchmar.methods.auto.jacobian import LOG_ATTENUATION_UNIT, OUTLINE_UNIT
from torchmar.methods.auto.model import Prediction
from torchmar.methods.auto.scanner import Parameters
from torchmar.methods.auto.scatter import AreaKernel
from torchmar.methods.auto.tuning import SLICE, BySource
from torchmar.methods.auto.variance import ModelErrors
from torchmar.solvers.preconditioner import FilteredStep


@pytest.fixture(scope="module")
def fitted():
    """The fit of a scan with two screws in float64, and the rays of its last step."""
    scan = spine(screws(), **FLAWS)
    scanner = scan.scanner
    method = torchmar.make_method(projector_of(scanner), torchmar.DataFormat(kvp=120), iterations=3)
    with mock.patch.object(Fit, "improve", autospec=True, side_effect=Fit.improve) as improve:
        method(torch.tensor(scan.sinogram).double())
    fit, rays = improve.call_args.args
    return fit, rays.every(3, 0)


def test_dropped_rows_still_scatter_into_the_others():
    """Against SciPy on the whole detector, for a source that does not change along the axis of rotation."""
    beam = torchmar.ConeBeam(
        views=2, rows=40, bins=50, row_mm=3.0, bin_mm=2.0, source_to_center_mm=500, source_to_detector_mm=1000
    )
    source = torch.zeros(1, *beam.shape)
    source[..., 20:30] = 1
    expected = ndimage.gaussian_filter(source.numpy(), (0, 0, 9 / 1.5, 9), mode="constant")[:, :, 4:16]
    kernel = AreaKernel(beam.resampled((4, 16), (0, 50)), source, (9.0,), dropped_rows=(4, 24))
    found = kernel.convolve(kernel.transform(source[:, :, 4:16].flatten(2)), torch.ones(1, 1, 1))
    assert relative_error(found, torch.tensor(expected).flatten(2)) < 0.03


def test_the_jacobian_is_that_of_the_whole_model(fitted):
    """Central differences of whole predictions, at readings without a residual.

    As in the Jacobian, the readout and the scatter's sources are held. Its forward differences are off by a few %.
    """
    fit, rays = fitted
    band, implants = fit._band.of_views(rays.views), fit.implants
    paths, growth = (band.take_subrays(each) for each in implants.paths_cm(rays.views))
    count = len(implants.present)

    def predict(change, rays):
        scanner, denser, outward = change.split([len(fit._std), count, count])
        mixture = fit.model.spectral.mixture(implants.excess_per_cm * (denser[:, None] * LOG_ATTENUATION_UNIT).exp())
        moved = paths + growth * outward.reshape(-1, 1, 1, 1, 1) * OUTLINE_UNIT
        metal_cm = (mixture[..., None, None, None] * moved).sum(1)
        return Prediction(fit.model, Parameters.of(fit._vector + scanner * fit._std), rays, band, metal_cm)

    units = torch.eye(len(fit._std) + 2 * count, dtype=torch.float64)
    for _ in range(3):
        rays = rays._replace(readings=band.put_(predict(0 * units[0], rays).compared.noiseless, rays.readings.clone()))
    prediction, jacobian = fit._jacobian(fit._vector, rays, band)
    weights = fit._errors.fit_weights(prediction).sqrt()  # as the fit sees it
    errors = []
    readout = mock.patch("torchmar.methods.auto.model.Readout", return_value=prediction._readout)
    sources = mock.patch.object(fit.model.kernel, "transform", return_value=prediction._sources)
    for found, unit in zip(jacobian, units, strict=True):
        with readout, sources:
            after, before = (predict(sign * 1e-3 * unit, rays).compared.residual for sign in (1, -1))
        errors.append(relative_error(found * weights, (after - before) / 2e-3 * weights))
    assert max(errors) < 0.15


@pytest.mark.parametrize("spoilt", [0, 0.002], ids=["Gaussian", "with outliers"])
def test_the_variance_components_are_recovered(spoilt):
    """Residuals are drawn with known components, in two scans that differ."""
    true = torch.tensor([[0.05, 0.3, 0.04, 0.02], [0.01, 0.1, 0.2, 0.08]]).double().T[..., None, None]
    terms = noise(4, 2, 200, 200) ** 4 / true**2 * 1e-4  # each matters on some rays
    quantum = torch.full_like(terms[0], 1e-4)
    residual = (quantum + (true**2 * terms).sum(0)).sqrt() * noise(2, 200, 200, seed=1)
    residual = torch.where(
        noise(2, 200, 200, seed=2) > -math.sqrt(2) * torch.erfinv(torch.tensor(2.0 * spoilt - 1)), 50, residual
    )
    valid = torch.arange(200) < 180
    errors = ModelErrors(torch.full((2, 1, 1), 0.01).double(), SLICE)
    for _ in range(20):
        errors.estimate(BySource(*terms), torch.where(valid, residual, 9), quantum, valid)
    torch.testing.assert_close(errors.components.sqrt(), true, rtol=0.06, atol=0)


def test_a_ray_without_weight_gives_its_fine_detail_and_not_its_level(hips):
    update = FilteredStep(projector_of(hips.scanner))
    detail = torch.zeros(1, 2, 150)
    detail[..., 50:100] = 0.5
    weights, ripple = 1e-9 + (detail == 0), torch.arange(150.0).sin() * (detail > 0)
    assert update.smooth(3.0 * (detail > 0), weights, detail=detail).abs().max() < 1e-3
    assert update.smooth(ripple, weights).abs().max() < 1e-3
    inside = (..., slice(60, 90))
    assert relative_error(update.smooth(ripple, weights, detail=detail)[inside], ripple[inside] / 2) < 0.2


def test_a_penalty_takes_the_place_of_tv_and_is_trained(hips):
    class Weighted(torchmar.TotalVariation):
        def __init__(self, weight, epsilon=1e-3):
            super().__init__(epsilon=epsilon)
            self.weight = torch.nn.Parameter(torch.tensor(weight, dtype=torch.float64))

        def forward(self, image):
            return self.weight * super().forward(image)

    def image(penalty):
        method = torchmar.make_method(projector_of(hips.scanner), hips.scanner.data, iterations=4, penalty=penalty)
        assert penalty is None or any(each is penalty.weight for each in method.parameters())
        return method(torch.tensor(hips.sinogram))

    penalties = None, Weighted(1.0), Weighted(0.0)
    with torch.inference_mode():
        default, found, without = map(image, penalties)
    assert (found - default).norm() < 0.5 * (without - default).norm()
    rounded = Weighted(1.0, epsilon=1e-2)
    with torch.no_grad():
        slope = (image(Weighted(1.05, 1e-2)) - image(Weighted(0.95, 1e-2))) / 0.1
        slope = slope * (default < 0.4)  # the metal is an estimate, and so a constant
    (image(rounded) * slope).sum().backward()
    assert rounded.weight.grad.item() == pytest.approx(slope.square().sum().item(), rel=0.15)
    with pytest.raises(torchmar.InputError, match="one number an image"):
        torchmar.make_method(projector_of(hips.scanner), penalty=torch.nn.Identity())(torch.zeros(144, 150))
