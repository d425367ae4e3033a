"""What another program's geometry file says, and the scanner's tables that come of it with the user's own on top."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.geometry import poses as posing
from torchmar.support.description import Count, Description, Positive
from torchmar.support.errors import InputError

_SAME = 1e-3  # of a pixel: how near to a circle's the poses must be for its fields to stand for them
_STEPS = ("views", "start_deg", "arc_deg")


class Panel(Description):
    """A detector's pixels in its plane's own coordinates (u, v), in mm.

    ``axes`` are the directions of rising bins and of rising rows, and ``first_mm`` is the place of pixel (0, 0).
    Without it the detector is centred.
    """

    rows: Count
    bins: Count
    bin_mm: Positive
    row_mm: Positive
    axes: tuple[tuple[float, float], tuple[float, float]] = ((1.0, 0.0), (0.0, 1.0))
    first_mm: tuple[float, float] | None = None


@dataclass(frozen=True)
class Foreign:
    """The table ``foreign`` holds these fields.

    Args:
        planes: for each view the source, the point (0, 0) of the detector's plane, and the directions of u and v.
        panel: what is known of the :class:`Panel`.
        rigid: the views differ only by their angle, so that the nearest circle may stand for them.
        find_center: ``center_bin`` is "auto" by default.
        volume, data: defaults for ``[image]`` and ``[data]``.
    """

    planes: list[list[float]]
    kind: str = "cone-flat"
    panel: dict[str, Any] = field(default_factory=dict)
    rigid: bool = False
    find_center: bool = False
    volume: dict[str, Any] | None = None
    data: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def geometry(self, given: dict[str, Any]) -> dict[str, Any]:
        """``[geometry]``. What is ``given`` of the panel changes the poses, and any other key their circle."""
        given = {"kind": self.kind} | given
        if not str(given["kind"]).startswith("cone"):
            raise InputError(f'kind = "{given["kind"]}" does not go with a cone\'s geometry file; leave it out')
        if "poses" in given:
            return {name: self.panel[name] for name in ("rows", "bins") if name in self.panel} | given
        given = {"center_bin": "auto"} | given if self.find_center else given
        sizes = {name: given.pop(name) for name in ("rows", "bins", "bin_mm", "row_mm") if name in given}
        known: dict[str, Any] = self.panel | sizes | ({"first_mm": None} if {"bin_mm", "row_mm"} & sizes.keys() else {})
        if missing := [name for name in ("rows", "bins", "bin_mm", "row_mm") if name not in known]:
            raise InputError(
                f"RTK's XML does not give the detector's {', '.join(missing)}; give the projections as .mha, or put "
                'these keys in a scanner file with file = "geometry.xml"'
            )
        panel = Panel(**known)
        if given["kind"] == "cone-arc" and abs(panel.axes[0][1]) > 1e-6:
            raise InputError("the rows of a cylindrical detector must run along u; check the projections' direction")
        vectors = self._poses(panel)
        circle = _circle(vectors, panel)
        changed = given.keys() - {"kind", "binning", "views"}
        if not (self.rigid and changed) and not _stands_for(circle, vectors):
            return {"rows": panel.rows, "bins": panel.bins, "poses": vectors} | given
        unwanted = _STEPS if "angles_deg" in given else ("angles_deg",) if given.keys() & _STEPS[1:] else ()
        return {name: value for name, value in circle.items() if name not in unwanted} | given

    def grid(self, binning: int) -> VolumeGrid | None:
        """The file's volume, in voxels that grow with the detector's pixels."""
        if self.volume is None:
            return None
        grid = VolumeGrid(**self.volume)
        slices, *size = (max(side // binning, 1) for side in grid.shape)
        return grid.scaled(binning).replace(slices=slices, size=size)

    def _poses(self, panel: Panel) -> np.ndarray:
        source, origin, u, v = posing.parts(np.array(self.planes))
        steps = np.array(panel.axes) * [[panel.bin_mm], [panel.row_mm]]
        half = np.array([panel.bins - 1, panel.rows - 1]) / 2
        middle = np.zeros(2) if panel.first_mm is None else panel.first_mm + half @ steps
        centre, across, down = (a * u + b * v for a, b in (middle, *steps))
        try:
            return np.array(posing.checked(np.hstack([source, origin + centre, across, down])))
        except posing.PoseError as error:
            raise InputError(f"{error}; check the geometry file's distances") from None


def rotations(axes: str, angles_deg: ArrayLike) -> np.ndarray:
    """``(..., 3, 3)`` from Euler angles ``(..., len(axes))``. Axes in capitals turn with the body, as in SciPy."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_euler(axes, angles_deg, degrees=True).as_matrix()


def _circle(vectors: np.ndarray, panel: Panel) -> dict[str, Any]:
    """The fields of the nearest circle, with its detector's tilt, and in even steps if its angles have them."""
    fields = posing.nearest_circle(vectors, panel.rows, panel.bins) | {"rows": panel.rows, "bins": panel.bins}
    across = vectors[:, 6:9] * (-1 if fields["reverse_bins"] else 1)
    fields["tilt_deg"] = float(np.degrees(np.median(np.arcsin(across[:, 2] / np.linalg.norm(across, axis=1)))))
    angles = np.array(fields["angles_deg"])
    step = (angles[-1] - angles[0]) / max(len(angles) - 1, 1)
    if step and np.allclose(angles, angles[0] + step * np.arange(len(angles)), 0, 1e-6):
        del fields["angles_deg"]
        fields |= {"start_deg": float(angles[0]), "arc_deg": float(step * len(angles))}
    return {name: round(value, 9) + 0 if isinstance(value, float) else value for name, value in fields.items()}


def _stands_for(circle: dict[str, Any], vectors: np.ndarray) -> bool:
    try:
        error = np.abs(ConeBeam(**circle).vectors() - vectors)
    except InputError:
        return False
    reach = np.repeat([1, 1, circle["bins"] / 2, circle["rows"] / 2], 3)
    return bool((error * reach).max() <= _SAME * min(circle["bin_mm"], circle["row_mm"]))
