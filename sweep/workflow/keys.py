"""The keys of a workflow file, as pydantic models. They also give its JSON Schema."""

import json
import sys
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from sweep.methods import catalogue
from sweep.workflow.key_types import MAX_LISTED, WHOLE, Keys, Positive, Text, plain
from sweep.workflow.model_keys import EnsembleKeys, Kind, Sampler

MAX_AXIS = 100_000
MAX_SEEDS = MAX_LISTED
KEEP = ("rows", "couplings", "samples")


def _shape(schema: Any) -> BeforeValidator:
    """A value that `spec` checks itself, with clearer errors than a union would give."""
    return BeforeValidator(plain, json_schema_input_type=schema)


_Methods = Annotated[Any, WithJsonSchema(catalogue.json_schema())]
_Keep = Annotated[Any, WithJsonSchema(catalogue.or_list({"enum": list(KEEP)}))]


class Range(Keys):
    """`num` values from `start` to `stop`, both included."""

    start: Positive
    stop: Positive
    num: Annotated[int, Field(ge=1, le=MAX_AXIS), WHOLE]
    scale: Literal["linear", "log"] = "linear"


class SeedTarget(Keys):
    """Seeds are added at each point until the standard error of its mean ε is `target_sem`."""

    target_sem: Positive
    max: Annotated[int, Field(ge=2, le=MAX_SEEDS), WHOLE]
    min: Annotated[int, Field(ge=2), WHOLE] = 4


class Measures(Keys):
    """Error measures beyond R, q and ε."""

    lp: Annotated[Any, _shape(int | list[int])] = []
    precision_at: Annotated[Any, _shape(int | list[int])] = []
    edges: bool = False
    edge_threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    relative_error: bool = False
    max_error: bool = False
    field_error: bool = False
    auc: bool = False
    wrong_graph: bool = False
    fit_seconds: bool = False


class Workflow(Keys):
    """A grid of (alpha, q_star, method, seed) for ising-sweep."""

    name: Text | None = None
    store: Text | None = None
    n_spins: Annotated[Any, _shape(int | list[int])]
    alpha: Annotated[Any, _shape(Positive | list[Positive] | Range)] = None
    n_samples: Annotated[Any, _shape(int | list[int] | Range)] = None
    q_star: Annotated[Any, _shape(Positive | list[Positive] | Range)] = None
    beta: Annotated[Any, _shape(Positive | list[Positive] | Range)] = None
    methods: Annotated[Any, _shape(_Methods)]
    seeds: Annotated[Any, _shape(int | list[int] | SeedTarget)] = 1
    sampler: Annotated[Any, _shape(Sampler)] = {}
    ensemble: Annotated[Any, _shape(Kind | EnsembleKeys)] = "gaussian"
    measures: Annotated[Any, _shape(Measures)] = {}
    keep: Annotated[Any, _shape(_Keep)] = []
    time_limit: Annotated[Any, _shape(Positive | str)] = None


def json_schema() -> dict[str, Any]:
    """For editors. `python -m sweep.workflow.keys > docs/workflow.schema.json` publishes it."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    samples = {"oneOf": [{"required": ["alpha"]}, {"required": ["n_samples"]}]}
    return dialect | Workflow.model_json_schema() | samples


if __name__ == "__main__":
    sys.stdout.write(json.dumps(json_schema(), indent=1) + "\n")
