"""The base class and the value types of all keys in workflow and cluster files."""

import os
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from sweep import checks

MAX_LISTED = 1_000_000


def plain(value: Any) -> Any:
    """Python callers may pass paths, ranges, tuples and arrays."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range):
        return list(value[: MAX_LISTED + 1])
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return list(value) if isinstance(value, tuple) else value


WHOLE = BeforeValidator(lambda value: checks.integer(value, "it", 0))
Positive = Annotated[float, Field(gt=0), BeforeValidator(lambda value: checks.number(value, "it"))]
Text = Annotated[str, Field(min_length=1), BeforeValidator(plain)]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
