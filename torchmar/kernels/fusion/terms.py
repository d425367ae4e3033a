"""Stand-ins for tensors, which turn a formula into the Triton source for one element of its result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

BOOL, INTEGER, FLOAT = range(3)  # in the order in which torch promotes them
TYPES = "tl.int1", "tl.int64", "FLOAT"
Place = dict[int, str]  # the variable that holds the index along each axis, counted from the last as -1


class Source:
    """The lines of a kernel. An expression that is asked for twice is computed once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.values: dict[Any, str] = {}

    def name(self, expression: str) -> str:
        if expression not in self.values:
            self.values[expression] = f"v{len(self.lines)}"
            self.lines.append(f"{self.values[expression]} = {expression}")
        return self.values[expression]


def _operation(template: str, least: int = BOOL, result: int | None = None) -> Callable[..., "Term"]:
    """Its operands are promoted to one kind, which is at least ``least``."""

    def apply(*operands: Any) -> "Term":
        kind = max(least, *map(_kind, operands))
        return _combined(template, kind if result is None else result, [_cast(each, kind) for each in operands])

    return apply


class Term:
    """An array whose element at any place can be written down. Its methods mean what a tensor's do.

    Args:
        axes: those along which it has more than one element.
        write: gives the expression for an element, and adds what that needs to the source.
        number: of the kernel's input that it is, if it is one.
    """

    def __init__(
        self, kind: int, ndim: int, axes: frozenset[int], write: Callable[[Source, Place], str], number: int = -1
    ) -> None:
        self.kind, self.ndim, self.axes, self._write, self.number = kind, ndim, axes, write, number

    def at(self, source: Source, place: Place) -> str:
        """The variable that holds an element."""
        key = self, *(place[axis] for axis in sorted(self.axes))
        if key not in source.values:
            source.values[key] = source.name(self._write(source, place))
        return source.values[key]

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> "Term":
        return _where(*args) if function.__name__ == "where" else getattr(cls, function.__name__)(*args, **kwargs or {})

    def __bool__(self) -> bool:
        raise TypeError("a fused formula cannot branch on a tensor")

    __add__ = __radd__ = _operation("{} + {}", INTEGER)
    __mul__ = __rmul__ = _operation("{} * {}", INTEGER)
    __sub__, __rsub__ = _operation("{} - {}", INTEGER), _operation("{1} - {0}", INTEGER)
    __truediv__, __rtruediv__ = _operation("{} / {}", FLOAT), _operation("{1} / {0}", FLOAT)
    __lt__, __le__ = _operation("{} < {}", INTEGER, BOOL), _operation("{} <= {}", INTEGER, BOOL)
    __gt__, __ge__ = _operation("{} > {}", INTEGER, BOOL), _operation("{} >= {}", INTEGER, BOOL)
    eq = _operation("{} == {}", INTEGER, BOOL)
    __and__, __or__, __invert__ = _operation("{} & {}"), _operation("{} | {}"), _operation("{} == 0")
    __neg__, abs, square = _operation("-{}"), _operation("tl.abs({})"), _operation("{0} * {0}")
    exp, log, sqrt = (_operation(f"tl.{name}({{}})", FLOAT) for name in ("exp", "log", "sqrt"))
    log1p, sigmoid = _operation("tl.log(1 + {})", FLOAT), _operation("1 / (1 + tl.exp(-{}))", FLOAT)
    hypot, lerp = _operation("tl.sqrt({0} * {0} + {1} * {1})", FLOAT), _operation("{0} + {2} * ({1} - {0})", FLOAT)
    addcmul, zeros_like = _operation("{} + {} * {}", INTEGER), _operation("tl.full([BLOCK], 0, {0}.dtype)")
    # As in torch, a NaN on either side is the result.
    maximum = clamp_min = _operation("tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})")
    minimum = clamp_max = _operation("tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})")

    def __pow__(self, power: int) -> "Term":
        return functools.reduce(Term.__mul__, [self] * power)

    def add(self, other: "Term", *, alpha: float) -> "Term":
        return self + other * alpha

    def clamp(self, low: Any, high: Any) -> "Term":
        return self.clamp_min(low).clamp_max(high)

    def shifted(self, step: int, axis: int, fill: float | None) -> "Term":
        """Each element is the one ``step`` further on. Past the edge that is ``fill``, or else the edge's own."""
        if not step or (axis not in self.axes and fill is None):
            return self

        def write(source: Source, place: Place) -> str:
            if axis not in self.axes:
                return _cast(fill, self.kind).at(source, place)
            wanted = source.name(f"{place[axis]} + {step}")
            index = source.name(f"tl.minimum({wanted}, size{-axis} - 1)" if step > 0 else f"tl.maximum({wanted}, 0)")
            value = self.at(source, place | {axis: index})
            if fill is None:
                return value
            return f"tl.where({index} == {wanted}, {value}, {_cast(fill, self.kind).at(source, place)})"

        return Term(self.kind, self.ndim, self.axes, write)


def log_sum_exp(offsets: Term, curves: Term, amounts: Sequence[Any]) -> Term:
    """``log Σ_e exp(offsets[e] - Σ_m curves[m, e] · amounts[m])``, in two loops. The tables must be inputs."""
    first, second, terms = offsets.number, curves.number, [_cast(each, FLOAT) for each in amounts]

    def write(source: Source, place: Place) -> str:
        exponent = f"tl.load(in{first} + e * in{first}_stride1)" + "".join(
            f" - {each.at(source, place)} * tl.load(in{second} + {row} * in{second}_stride2 + e * in{second}_stride1)"
            for row, each in enumerate(terms)
        )
        top, total, loop = f"top{len(source.lines)}", f"sum{len(source.lines)}", f"for e in range(in{first}_size1):"
        source.lines += [f"{top} = tl.full([BLOCK], float('-inf'), FLOAT)", f"{total} = tl.full([BLOCK], 0, FLOAT)"]
        source.lines += [loop, f"    {top} = tl.maximum({top}, {exponent})"]
        source.lines += [loop, f"    {total} += tl.exp({exponent} - {top})"]
        return f"{top} + tl.log({total})"

    return _over(terms, FLOAT, write)


def _over(terms: Sequence[Term], kind: int, write: Callable[[Source, Place], str]) -> Term:
    return Term(kind, max(each.ndim for each in terms), frozenset().union(*(each.axes for each in terms)), write)


def _combined(template: str, kind: int, terms: Sequence[Term]) -> Term:
    return _over(terms, kind, lambda source, place: template.format(*[each.at(source, place) for each in terms]))


def _where(condition: Term, one: Any, other: Any) -> Term:
    kind = max(_kind(one), _kind(other))
    return _combined("tl.where({}, {}, {})", kind, [condition, _cast(one, kind), _cast(other, kind)])


def _kind(value: Any) -> int:
    return value.kind if isinstance(value, Term) else {bool: BOOL, int: INTEGER}.get(type(value), FLOAT)


def _cast(value: Any, kind: int) -> Term:
    if isinstance(value, Term):
        return value if value.kind == kind else _combined(f"{{}}.to({TYPES[kind]})", kind, [value])
    number = f"float('{float(value)!r}')" if kind == FLOAT else int(value)  # a bare literal would round to float32
    return Term(kind, 0, frozenset(), lambda *_: f"tl.full([BLOCK], {number}, {TYPES[kind]})")
