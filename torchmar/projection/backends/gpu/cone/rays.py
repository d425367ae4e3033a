"""Triton functions for a cone's geometry: whose ray or voxel a thread has, where a ray goes, where a voxel lands.

``frame`` points at a view's row of :func:`.tables.frames`, and ``fan`` at each thread's row of :func:`.tables.fans`.
"""

import triton
import triton.language as tl

from torchmar.projection.backends import cone_tables
from torchmar.projection.backends.gpu.cone import tables
from torchmar.projection.backends.gpu.shared import polar

_LEAD = tl.constexpr(cone_tables.LEAD)
_FOOT_BIN = tl.constexpr(tables.AT_FOOT_BIN)
_FOOT_ROW = tl.constexpr(tables.AT_FOOT_ROW)
_PITCH = tl.constexpr(tables.AT_PITCH)
_INVERSE_PITCH = tl.constexpr(tables.AT_INVERSE_PITCH)
_SOURCE = tl.constexpr(tables.AT_SOURCE)
_DOWN = tl.constexpr(tables.AT_DOWN)
_VOXEL = tl.constexpr(tables.AT_VOXEL)


@triton.jit
def own(talls: tl.tensor, planes: tl.tensor, wides: tl.tensor, TALL: tl.constexpr, WIDE: tl.constexpr) -> tuple:
    """This program's group and plane, its tile's indices kept within the plane, and which of them really are.

    A tile is rows and bins in one view, or slices and columns in one row. Neighbouring threads differ in the first.
    """
    program, lane = tl.program_id(0), tl.arange(0, TALL * WIDE)
    down, across = (talls + TALL - 1) // TALL, (wides + WIDE - 1) // WIDE
    tall, wide = program % down * TALL + lane % TALL, program // down % across * WIDE + lane // TALL
    plane, wanted = program // (down * across), (tall < talls) & (wide < wides)
    group = (plane // planes).to(tl.int64)
    return group, plane % planes, tl.minimum(tall, talls - 1), tl.minimum(wide, wides - 1), wanted


@triton.jit
def vector(at: tl.tensor) -> tuple:
    return tl.load(at), tl.load(at + 1), tl.load(at + 2)


@triton.jit
def source(frame: tl.tensor) -> tuple:
    return vector(frame + _SOURCE)


@triton.jit
def direction(frame: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, row: tl.tensor) -> tuple:
    """A ray from its bin's vector, the axis of its steps, and its length in cm.

    The multiply-adds are spelt out, so that every kernel rounds alike and chooses the same axis.
    """
    v = row.to(z.dtype) - tl.load(frame + _FOOT_ROW)
    down_z, down_y, down_x = vector(frame + _DOWN)
    z, y, x = tl.fma(v, down_z, z), tl.fma(v, down_y, y), tl.fma(v, down_x, x)
    level = tl.where(tl.abs(x) > tl.abs(y) * _LEAD, 2, 1)
    axis = tl.where(tl.abs(z) > tl.maximum(tl.abs(y), tl.abs(x)) * _LEAD, 0, level)
    slice_cm, pixel_cm = tl.load(frame + _VOXEL), tl.load(frame + _VOXEL + 1)
    return z, y, x, axis, tl.sqrt(z * z * (slice_cm * slice_cm) + (y * y + x * x) * (pixel_cm * pixel_cm))


@triton.jit
def ordered(axis: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tuple:
    """Along the axis of the steps, and along the two others. The last is z for all but the steepest rays."""
    return tl.where(axis == 0, z, tl.where(axis == 1, y, x)), tl.where(axis == 2, y, x), tl.where(axis == 0, y, z)


@triton.jit
def restored(axis: tl.tensor, along: tl.tensor, one: tl.tensor, other: tl.tensor) -> tuple:
    """The inverse of :func:`ordered`."""
    y = tl.where(axis == 0, other, tl.where(axis == 1, along, one))
    return tl.where(axis == 0, along, other), y, tl.where(axis == 2, along, one)


@triton.jit
def lines_near(start: tl.tensor, slope: tl.tensor, side: tl.tensor, reach: tl.tensor, lines: tl.tensor) -> tuple:
    """The first and the stop of the lines in which ``start + slope · line`` is within ``reach`` of 0 to side − 1."""
    slope, most = tl.where(tl.abs(slope) < 1e-20, 1e-20, slope), lines.to(slope.dtype)
    one, other = (-reach - start) / slope, (side.to(slope.dtype) - 1 + reach - start) / slope
    first = tl.floor(tl.minimum(tl.maximum(tl.minimum(one, other), 0.0), most))
    return first.to(tl.int32), tl.ceil(tl.minimum(tl.maximum(tl.maximum(one, other) + 1, 0.0), most)).to(tl.int32)


@triton.jit
def _swing(axis: tl.tensor, at: tl.tensor, slope_one: tl.tensor, slope_other: tl.tensor) -> tuple:
    z, y, x = vector(at)
    along, one, other = ordered(axis, z, y, x)
    return tl.abs(along), tl.abs(one - slope_one * along), tl.abs(other - slope_other * along)


@triton.jit
def spreads(
    frame: tl.tensor, fan: tl.tensor, axis: tl.tensor, along: tl.tensor, slope_one: tl.tensor, slope_other: tl.tensor
) -> tuple:
    """By how much the two slopes differ at most among the rays within one pixel of this one.

    Adding δ to a ray d changes a slope s by (δ[k] − s δ[axis]) / (d[axis] + δ[axis]). δ is up to one step along the
    bins, one along the rows, and on an arc pitch² / 2 times the bin's vector.
    """
    bend = tl.load(frame + _PITCH) * tl.load(frame + _PITCH) / 2
    bin_along, bin_one, bin_other = _swing(axis, fan + 4, slope_one, slope_other)
    row_along, row_one, row_other = _swing(axis, frame + _DOWN, slope_one, slope_other)
    arc_along, arc_one, arc_other = _swing(axis, fan, slope_one, slope_other)
    least = tl.abs(along) - bin_along - row_along - bend * arc_along
    bounded = least > 1e-4 * tl.abs(along)  # or else those rays reach a plane's whole end
    least = tl.where(bounded, least, 1.0)
    one, other = (bin_one + row_one + bend * arc_one) / least, (bin_other + row_other + bend * arc_other) / least
    return tl.where(bounded, one, 1e9), tl.where(bounded, other, 1e9)


@triton.jit
def _affine(at: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    return tl.load(at) * z + tl.load(at + 1) * y + tl.load(at + 2) * x + tl.load(at + 3)


@triton.jit
def land(frame: tl.tensor, slice_: tl.tensor, row: tl.tensor, column: tl.tensor, CURVED: tl.constexpr) -> tuple:
    """The detector's row and bin on which each voxel lands, and 1 / depth²."""
    DTYPE: tl.constexpr = frame.dtype.element_ty
    z, y, x = slice_.to(DTYPE), row.to(DTYPE), column.to(DTYPE)
    depth, u, v = _affine(frame, z, y, x), _affine(frame + 4, z, y, x), _affine(frame + 8, z, y, x)
    if CURVED:
        angle, depth_squared = polar(u * tl.load(frame + _PITCH), depth)
        inverse = 1 / tl.sqrt(depth_squared)
        u = angle * tl.load(frame + _INVERSE_PITCH)
    else:
        inverse = 1 / depth
        u *= inverse
    return tl.load(frame + _FOOT_ROW) + v * inverse, tl.load(frame + _FOOT_BIN) + u, inverse * inverse
