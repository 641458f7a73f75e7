"""Names the columns and pairs that leave a fit without a solution."""

from collections.abc import Sequence

import numpy as np

from sweep.errors import InputError
from sweep.inference.design import Design
from sweep.methods.method import Method
from sweep.methods.objectives import always_falls

REGULARISE = "regularise (the default method, gamma or l1)"


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items[:5]) + f"; and {len(items) - 5:,} more" * (len(items) > 5)


def inspect(design: Design, names: Sequence[str], method: Method) -> list[str]:
    """Raise for what this method cannot fit; return warnings for what it can only regularise."""
    n, warnings = design.n_spins, []
    plain = Design(design.matrix[:, :n], fields=True).gram  # counts, exact whatever the weights
    total, sums, products = plain[n, n], plain[n, :n], plain[:n, :n]
    constant = np.abs(sums) == total
    if constant.any():
        columns = _listed([names[i] for i in np.flatnonzero(constant).tolist()])
        text = f"constant columns, which tell nothing: {columns}. Leave them out (--drop-constant)"
        if design.fields:
            raise InputError(f"{text}: their fields would be infinite")
        warnings.append(text)
    free = method.gamma == 0 and not method.l1
    pairs = np.triu(~constant[:, None] & ~constant, 1)
    twins = pairs & (np.abs(products) == total)
    if twins.any():
        listed = [
            f"{names[i]} {'equals' if products[i, j] > 0 else 'mirrors'} {names[j]}"
            for i, j in np.argwhere(twins)[:1000]
        ]
        text = f"duplicate columns: {_listed(listed)}. Leave one of each pair out (--ignore)"
        if free:
            raise InputError(f"{text}, or {REGULARISE}: their couplings would be infinite")
        warnings.append(f"{text}: only the regulariser limits their couplings")
    if design.fields and not method.closed_form and always_falls(method.rho(1.0)):
        absent = [
            f"{names[i]} = {a:+d} with {names[j]} = {b:+d}"
            for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1))
            for i, j in np.argwhere(
                pairs & ~twins & (total + a * sums[:, None] + b * sums + a * b * products == 0)
            )[:100_000]
        ]
        text = f"combinations that never occur: {_listed(absent)}"
        if absent and free:
            raise InputError(
                f"{text}. An unregularised fit diverges on them; {REGULARISE}, or leave one "
                "column of each pair out (--ignore)"
            )
        warnings += [f"{text}. Only the regulariser limits those couplings"] * bool(absent)
    if free and design.gram_inverse is None:
        raise InputError(
            f"{len(design.matrix):,} distinct samples of {n:,} spins are too few, or some columns "
            f"follow from others, so an unregularised fit has no solution; {REGULARISE}"
        )
    return warnings
