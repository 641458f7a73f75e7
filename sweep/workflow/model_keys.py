"""The keys `ensemble` and `sampler` of a workflow."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field, WithJsonSchema

from sweep.data.matrix import read_matrix
from sweep.model.ensembles import KINDS, WEIGHTS, Ensemble
from sweep.model.sampler import MAX_REPLICAS, MAX_SWEEPS
from sweep.workflow.document import Document
from sweep.workflow.key_types import WHOLE, Keys, Positive, Text

Kind = Annotated[str, WithJsonSchema({"enum": list(KINDS)})]


class Sampler(Keys):
    """The Monte Carlo chains; more than one replica turns on parallel tempering."""

    sweeps: Annotated[int, Field(ge=1, le=MAX_SWEEPS), WHOLE] = 100
    replicas: Annotated[int, Field(ge=1, le=MAX_REPLICAS), WHOLE] = 1


class EnsembleKeys(Keys):
    """Which pairs are coupled, and how strongly."""

    kind: Kind
    degree: Positive | None = None
    weights: Annotated[str, WithJsonSchema({"enum": list(WEIGHTS)})] = "gaussian"
    file: Text | None = None


def read_ensemble(doc: Document, given: Any, sizes: Sequence[int]) -> Ensemble:
    given = {"kind": given} if isinstance(given, str) else given
    chosen = doc.validated(EnsembleKeys, given, "ensemble")
    with doc.at("ensemble"):
        matrix = read_matrix(doc.folder / chosen.file) if chosen.file else None
        ensemble = Ensemble(chosen.kind, chosen.degree, chosen.weights, matrix)
        for n_spins in sizes:
            ensemble.check_size(n_spins)
    return ensemble
