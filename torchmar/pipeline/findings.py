"""What a calibration found and how sure it is, in words, and as a commented scanner file."""

import json
import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchmar.geometry import ConeBeam
from torchmar.physics.scan import Scanner
from torchmar.preprocess.alignment.center import has_opposites
from torchmar.preprocess.alignment.coverage import is_full_turn
from torchmar.preprocess.alignment.fit import Fit
from torchmar.preprocess.alignment.polarity import Reading

UNKNOWABLE = (
    "The views cannot tell the scale, which rests on the three lengths; the handedness, so the volume may be a mirror "
    "image; the angle of the first view; or the row of the central ray, taken to be the middle one."
)
_CLEAR_BRIGHTENING, _CLEAR_GROWTH, _CLEAR_SCORE = 0.2, 1.1, 1.5
_LEAST_ERRORS = (0.1, 0.1, 0.2)  # in the copy's bins, and degrees of tilt and arc: what the cone angle leaves
_SHORT_SCAN = 3  # times those, as the cone angle's errors cancel only over a full turn
_VAGUE_BINS, _VAGUE_TILT_DEG, _VAGUE_ARC_DEG = 1.0, 0.5, 3.0


class Finding(NamedTuple):
    text: str
    sure: bool


def of_kind(reading: Reading, brightening: float) -> Finding:
    sure = abs(brightening) > _CLEAR_BRIGHTENING
    if reading.noise_growth is None:
        text = "counts, as air is brighter" if reading.kind == "counts" else "logs, as air is darker"
        return Finding(f"{text} than the object" + ", though only just" * (not sure), sure)
    sure = sure and abs(math.log(reading.noise_growth)) > math.log(_CLEAR_GROWTH)
    if reading.kind == "counts":
        text = f"inverted counts, as air is darker and noisier than the object; {reading.offset:g} is taken for no beam"
    else:
        text = "scaled logs, as air is darker and quieter than the object; their scale is a guess, and so are densities"
    return Finding(text + "; the noise hardly tells logs from inverted counts" * (not sure), sure)


def of_axis(axis: str, score: float, other_score: float) -> Finding:
    sure = score > _CLEAR_SCORE * other_score
    return Finding(f"{axis} in the stored views" + ", but the other way fits nearly as well" * (not sure), sure)


def of_fit(found: Fit, beam: ConeBeam, step: int, *, arc_given: bool) -> dict[str, Finding]:
    """A margin is two standard errors. ``step`` is the binning of the copy that was fitted."""
    errors = 2 * found.errors * [1, 1, 360]
    bins, tilt_deg, arc_deg = np.maximum(errors, np.multiply(_LEAST_ERRORS, 1 if is_full_turn(beam) else _SHORT_SCAN))
    bins *= step

    lead = found.over_other_direction
    sign = "positive" if beam.arc_deg > 0 else "negative"
    direction = f"arc_deg is {sign}; the other way, opposite rays differ {math.expm1(max(lead.gain, 0)):.0%} more"
    if not lead.is_clear():
        direction += ", which may be chance; compare the two directions in the preview"

    arc = Finding(f"{abs(beam.arc_deg):g}°, as given", True)
    if not arc_given:
        best = f"{abs(found.free_stretch) * 360:.1f}"
        text = f"{best}{_margin(arc_deg)}°"
        if found.free_stretch != found.correction.stretch:
            repeats = " whose last view repeats the first" * (abs(beam.arc_deg) != 360)
            text = f"a full turn{repeats}, which fits about as well as the best arc, {best}°"
        sure = bool(arc_deg < _VAGUE_ARC_DEG) and not found.has_rival_arc and has_opposites(beam)
        arc = Finding(text + "; other arcs may fit too, so give the arc if you know it" * (not sure), sure)

    tilt = Finding(f"{beam.tilt_deg:.2f}{_margin(tilt_deg)}°", bool(tilt_deg < _VAGUE_TILT_DEG))
    if not found.has_tilt:
        tilt = Finding("the views do not decide it, so it was left at 0", False)
    offset = beam.central_bin - (beam.bins - 1) / 2
    centre = f"{beam.central_bin:.2f}{_margin(bins)}, which is {offset:+.1f} bins from the middle"
    return {
        "direction": Finding(direction, lead.is_clear()),
        "arc_deg": arc,
        "center_bin": Finding(centre, bool(bins < _VAGUE_BINS * step)),
        "tilt_deg": tilt,
    }


def scanner_file(scanner: Scanner, found: Mapping[str, Finding]) -> str:
    beam, stored = scanner.geometry, scanner.stored

    def entry(key: str, value: object, *about: str) -> list[str]:
        remarks = [f"{'Sure' if found[each].sure else 'UNCERTAIN'}: {found[each].text}." for each in about]
        return [*(line for each in remarks for line in _comment(each)), f"{key} = {json.dumps(value)}"]

    def plain(*keys: str) -> list[str]:
        return [line for key in keys for line in entry(key, getattr(beam, key))]

    lines = [
        *_comment(f"Written by torchmar calibrate. {UNKNOWABLE}"),
        "",
        "[geometry]",
        *entry("kind", "cone-flat"),
        *plain("source_to_center_mm", "source_to_detector_mm", "bin_mm", "row_mm"),
        *entry("axis", stored.axis, "axis"),
        *_comment("The keys below describe a view after its right edge is turned to the top.")
        * (stored.axis == "horizontal"),
        *plain("views", "rows", "bins"),
        *entry("arc_deg", beam.arc_deg, "arc_deg", "direction"),
        *entry("center_bin", beam.center_bin, "center_bin"),
        *entry("tilt_deg", getattr(beam, "tilt_deg", 0.0), "tilt_deg"),
        "# binning = 2  # for a quicker and smaller volume",
        "",
        "[data]",
        *entry("kind", scanner.data.kind, "kind"),
        *(entry("scale", stored.scale) + entry("offset", stored.offset)) * (stored.scale != 1),
        "# kvp = 120  # the tube's voltage, which Hounsfield units need",
    ]
    return "\n".join(lines) + "\n"


def _margin(error: float) -> str:
    return f" ± {error:.2g}" if math.isfinite(error) else " ± ?"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 110, initial_indent="# ", subsequent_indent="# ")
