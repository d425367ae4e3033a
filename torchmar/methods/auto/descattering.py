"""Taking a cone scan's scatter from its readings, before the field of view is chosen and the metal is found."""

import dataclasses

import torch

from torchmar.geometry import ConeBeam
from torchmar.methods.auto.cone_scatter_fit import estimate_scatter
from torchmar.methods.auto.tuning import tuning_for
from torchmar.methods.base import Method, Result
from torchmar.physics.calibration import Measurement
from torchmar.preprocess.field_of_view import FieldOfView
from torchmar.solvers import Callback
from torchmar.support.stages import announce
from torchmar.support.tensors import full_precision, is_transformed


class _Descattered(FieldOfView):
    sizes: list[float]  # for each scan, the mean size of the correction
    left: list[float]  # and :attr:`ConeScatter.left`


class Descattering(Method):
    """A method that solves a circular cone scan without its scatter. Of its data, only ``corrected`` changes."""

    def field_for(self, data: Measurement) -> FieldOfView | None:
        beam = self.projector.geometry
        readings = data.corrected
        tuning = tuning_for(self.projector)
        hidden = torch.compiler.is_compiling() or is_transformed() or readings.is_meta or not readings.numel()
        if hidden or not isinstance(beam, ConeBeam) or not self.projector.space.has_fbp or not tuning.scatter_evidence:
            return super().field_for(data)
        announce("estimating scatter")
        scans = readings.reshape(-1, *beam.shape)
        with full_precision(readings):
            models = [estimate_scatter(self, scan.detach(), tuning) for scan in scans]
            if not any(models):
                return super().field_for(data)
            pairs = zip(scans, models, strict=True)
            cleared = torch.stack(
                [model.removed(scan, beam, self.calibration) if model else scan for scan, model in pairs]
            )
        sizes = (cleared - scans).detach().abs().mean((1, 2, 3)).tolist()
        data = dataclasses.replace(data, corrected=cleared.reshape(readings.shape))
        field = _Descattered(*(super().field_for(data) or FieldOfView.unchanged(self.projector, data)))
        field.sizes = sizes
        field.left = [model.left if model else 0.0 for model in models]
        return field

    def solve_in(
        self, field: FieldOfView | None, data: Measurement, prior: torch.Tensor | None, callback: Callback | None
    ) -> Result:
        result = super().solve_in(field, data, prior, callback)
        if not isinstance(field, _Descattered):
            return result
        for estimates, size in zip(result.estimates.get("items", [result.estimates]), field.sizes, strict=True):
            if "body_scatter" in estimates:
                estimates["body_scatter"] = round(size, 4)
        if result.uncertainty is not None:
            tissue = result.image.detach().clamp(0, self.calibration.water_per_cm)
            left = tissue.new_tensor(field.left).reshape(*tissue.shape[:-3], 1, 1, 1)
            result = dataclasses.replace(result, uncertainty=result.uncertainty.addcmul(tissue, left))
        if result.uncorrected is None:
            return result
        fdk = self.completion_for(self.projector, data.corrected.device).fbp
        return dataclasses.replace(result, uncorrected=fdk(data.corrected))
