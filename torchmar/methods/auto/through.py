"""The rays through the metal: what they say of the tissue, and whether to listen."""

from typing import Any

import torch
from torch import Tensor

from torchmar.completion.smoothing import smooth_by_trust
from torchmar.methods.auto.evidence import Evidence
from torchmar.methods.auto.implant import ImplantModel
from torchmar.physics.hardening import Hardening, tissue_paths
from torchmar.projection import Projector
from torchmar.solvers.filtered import Goal
from torchmar.support.filters import blur, dilate

_KINDS_OF_METAL = ["titanium", "steel", "amalgam", "tantalum", "gold"]  # any alloy is near one, but for its density
_STARVED = 0.4  # the noise of about six photons
_MISFIT_DOUBT, _GRAZING_DOUBT = 0.1, 0.03
_BLUR, _NOISE_LEFT = 2.0, 1 / 7  # a Gaussian over the sinogram, and the share of white noise that it leaves
_EXPLAINED, _FAIRLY_EXPLAINED = 0.15, 0.4  # of the first misfit
_FALLING, _SMALL_MISFIT, _DENSEST = 0.85, 0.1, 1.2
_FAINT = 0.01  # of the trust: only what is smooth over many bins passes


class MetalRays:
    """Calibrates on a tissue image, then keeps ``goal`` at the sinogram of the tissue alone as that image improves.

    Args:
        metal: the material if it is known.
        fit_filter: whether the beam's hardness is unknown.
    """

    @torch.no_grad()
    def __init__(
        self,
        projector: Projector,
        evidence: Evidence,
        mask: Tensor,
        image: Tensor,
        beam: Hardening,
        *,
        metal: str | None,
        fit_filter: bool,
    ) -> None:
        self._projector, self._evidence, trace = projector, evidence, evidence.trace
        self._starved = trace & (evidence.variance > _STARVED**2)
        self._cover = blur(trace.to(image), _BLUR).clamp_min(1e-3)
        self.goal, self.misfits = Goal(evidence.sinogram, evidence.trust(trace)), list[float]()
        self._faint_trust = self.goal.trust * _FAINT

        watery = torch.where(mask, beam.water_per_cm, image)
        paths = tissue_paths(projector, watery, beam.water_per_cm)
        self.implant = ImplantModel(projector, mask, trace, evidence.sinogram, evidence.variance, beam)
        self.implant.calibrate(
            paths.tissue + self._beyond(paths.tissue if fit_filter else beam(paths)),
            paths.bone,
            [metal] if metal else _KINDS_OF_METAL,
            fit_filter=fit_filter,
        )
        self.implant.hand_over(image - watery)

    def update(self, image: Tensor) -> None:
        """Let the metal follow the tissue, and set ``goal`` anew."""
        evidence, beam = self._evidence, self.implant.beam
        with torch.no_grad():
            paths = tissue_paths(self._projector, image, beam.water_per_cm)
            expected = beam(paths)
            tissue = paths.tissue + self._beyond(expected)
            self.implant.follow(tissue, paths.bone)
            metal, misfit = self.implant.explain(tissue, paths.bone)
            # A bin that holds the metal's edge averages photons, not paths, and the model does not.
            grazing = dilate((metal.roll(1, -1) + metal.roll(-1, -1) - 2 * metal) ** 2, 1, dims=(-1,))
            excess = blur((misfit**2 - evidence.variance).clamp_min(0), _BLUR) / self._cover
            doubt = evidence.trace * (_MISFIT_DOUBT * excess + _GRAZING_DOUBT * grazing)
            self.goal.trust = evidence.trust(self._starved, doubt)
            self._judge(misfit, ~self._starved & (metal > 0), grazing)
        self.goal.sinogram = evidence.sinogram - metal - (expected - paths.tissue)

    @property
    def explained(self) -> bool:
        """Whether the misfit has fallen to the noise, or as far as only an error in the tissue would let it."""
        first, last = self.misfits[0], self.misfits[-1]
        fair = last < max(self._noise, min(_FAIRLY_EXPLAINED * first, _SMALL_MISFIT / 2))
        # Over-corrected scatter makes metal look denser than any alloy of its kind, and then fair is not enough.
        return last < _EXPLAINED * first or (fair and self.implant.beam.density < _DENSEST)

    @property
    def promising(self) -> bool:
        """Whether the misfit is small and still falling fast, so that the trial should go on."""
        return self.misfits[-1] < min(_SMALL_MISFIT, _FALLING * self.misfits[-2])

    def estimates(self) -> dict[str, Any]:
        beam = self.implant.beam
        return {"metal_like": beam.metal, "relative_density": round(beam.density, 2)}

    def _judge(self, misfit: Tensor, lit: Tensor, grazing: Tensor) -> None:
        """Note the typical misfit of the lit rays that graze least, and what their noise alone would make it."""
        judged = lit & (grazing <= grazing[lit].median())
        cover = blur(judged.to(misfit), _BLUR)[judged]
        noise = blur(self._evidence.variance * judged, _BLUR)[judged].sqrt() / cover
        self._noise = _NOISE_LEFT * float(noise.median())
        self.misfits.append(float((blur(misfit * judged, _BLUR)[judged] / cover).abs().median()))

    def _beyond(self, expected: Tensor) -> Tensor:
        """What the rays meet that is not in the image, such as a table, as the rays beside the trace tell it."""
        return smooth_by_trust(self._evidence.sinogram - expected, self._faint_trust)
