"""Checked tables of settings, and the errors that a wrong one gives."""

import re
from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hmpc._base.errors import InputError, shown, suggest

MAX_DEPTH = 32  # of anything that is nested in an input
SECOND = 10**9  # ticks; time is counted in whole ticks so that no length of run loses precision
HOUR = 3600 * SECOND
_UNITS = {"d": 24 * HOUR, "h": HOUR, "min": 60 * SECOND, "s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


def to_ticks(duration: object) -> int:
    """A duration such as "250ms", "1h30min" or a `timedelta`, in ticks."""
    if isinstance(duration, timedelta) and duration >= timedelta(0):
        return duration // timedelta(microseconds=1) * 1000
    # A space between digits may only set off thousands, so that "1 5s" is not read as 15 seconds.
    text = re.sub(r"(?<!\d) +| (?=\D|$|\d{3}(?!\d))", "", shown(duration, str).strip()).lower()
    term = r"(\d{1,36}+(?:\.\d{0,18}+)?|\.\d{1,18})(min|ms|us|ns|d|h|s)"
    if text in ("0", "0.0"):
        return 0
    if not re.fullmatch(f"(?:{term})+", text):
        raise ValueError('write a duration with its unit and no sign, such as "250ms", "60s", "15min" or "1h"')
    return sum(int(Decimal(number) * _UNITS[unit]) for number, unit in re.findall(term, text))


def to_text(ticks: int) -> str:
    """A duration in the largest unit that keeps it whole."""
    unit = next(unit for unit, size in _UNITS.items() if ticks % size == 0) if ticks else "s"
    return f"{ticks // _UNITS[unit]}{unit}"


def _number(value: object) -> object:
    if isinstance(value, bool | str):
        raise ValueError("write a number, without quotes")
    return value.item() if isinstance(value, np.generic) else value


def _name(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("give a whole number, or a name in quotes")
    return value


Name = Annotated[Any, BeforeValidator(_name)]
Duration = Annotated[int, BeforeValidator(to_ticks)]
PositiveDuration = Annotated[Duration, Field(gt=0)]
Integer = Annotated[int, BeforeValidator(_number)]
Index = Annotated[Integer, Field(ge=0)]
Count = Annotated[Integer, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_number), Field(ge=-1e15, le=1e15)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]


class Table(BaseModel):
    """A table of a scenario, or the keyword arguments that stand for it."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @classmethod
    def read(cls, values: Mapping[str, Any], name: str = "") -> Self:
        """The checked table, or an `InputError` that names each wrong key below `name`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = dict(_explain(cls, name, problem) for problem in reversed(error.errors()))
            raise InputError("\n".join(reversed(problems.values()))) from None


def _explain(table: type[Table] | None, key: str, problem: Any) -> tuple[str, str]:
    known: list[str] = []
    for step in problem["loc"]:
        if isinstance(step, int):
            key += f"[{step + 1}]"
        elif table is not None:  # other steps name the members of a union
            key, known = f"{key}.{step}".lstrip("."), [f.alias or name for name, f in table.model_fields.items()]
            field = table.model_fields.get(step)
            table = _table_in(field.annotation) if field else None
    if problem["type"] == "extra_forbidden":
        return key, f"{key} is not a known key. {suggest(str(problem['loc'][-1]), known)}"
    if problem["type"] == "missing":
        return key, f"{key} is missing. Add it."
    remedy = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if problem["type"] in ("model_type", "dict_type"):
        remedy = "it must be a table of keys"
    remedy += "" if remedy.endswith((".", "?")) else "."
    if isinstance(problem["input"], Mapping) and problem["type"] == "value_error":
        return key, f"{key}: {remedy}".removeprefix(": ")
    return key, f"{key} = {shown(problem['input']):.80}: {remedy}"


def _table_in(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
