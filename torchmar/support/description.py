"""Frozen, validated records, whose errors a user can act on."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, SupportsFloat, SupportsInt

from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from torchmar.support.errors import InputError, suggest, warn_of_lost_gradients


def _plain(value: Any) -> Any:
    """Turn NumPy and torch values into Python's, and refuse ``true`` as a number."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value.tolist() if hasattr(value, "tolist") else value


Number = Annotated[float, BeforeValidator(_plain)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_plain), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_plain), Field(ge=1)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(_plain)]

# What a constructor takes: Python's, NumPy's or torch's numbers. With Any, a dict of numbers may be spread into a call
# that leaves a flag or a word out; type checkers match its values against every keyword.
Real = SupportsFloat
Integer = SupportsInt
Reals = ArrayLike | Sequence[Any]
Flag = bool | Any

if TYPE_CHECKING:
    # From a BaseModel, type checkers infer a constructor that takes each field only as it reads back. They would refuse
    # size=512, a list for a tuple, and angles_deg without views. So the public records declare their own __init__ for
    # them, which tests/geometry/test_descriptions.py compares with the fields.
    class _Model:
        model_fields: ClassVar[dict[str, Any]]
        model_fields_set: set[str]

        def model_dump(self, **options: Any) -> dict[str, Any]: ...
else:
    _Model = BaseModel


class Description(_Model):
    """Base of every geometry and settings record: keyword-only, immutable, hashable, no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **fields: Any) -> None:
        warn_of_lost_gradients(**fields)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_explain(type(self), error)) from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than the pickle gets its default."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})  # type: ignore[misc]

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


def _explain(record: type[Description], error: ValidationError) -> str:
    # A misspelt key also shows up as a missing one, so unknown keys go first.
    problem: Mapping[str, Any] = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        return f"unknown key '{key}'; {suggest(key, record.model_fields)}"
    if problem["type"] == "missing":
        return f"'{key}' is missing or incomplete; add it"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    return f"{key} = {problem['input']!r:.60}: {problem['msg'].removeprefix('Input ')}"
