"""Cubes with known values, made without a run."""

import json

import numpy as np
import xarray as xr

CELL = ("alpha", "q_star", "method", "seed")


def made_up(sizes, betas, methods, n_seeds, **formulas):
    """All cells are done. Each formula takes M, beta, the method's number and normal noise."""
    sizes, betas, shape = np.array(sizes), np.array(betas), (len(sizes), len(betas), len(methods))
    axes = np.meshgrid(sizes, betas, np.arange(len(methods)), [0], indexing="ij", sparse=True)
    noise = np.random.default_rng(0).normal(size=(*shape, n_seeds))
    variables = {name: (CELL, f(*axes[:3], noise) + 0 * noise) for name, f in formulas.items()}
    coordinates = {
        "n_spins": 100,
        "alpha": sizes / 100,
        "n_samples": ("alpha", sizes),
        "q_star": 4 * betas**2,
        "beta": ("q_star", betas),
        "method": np.array(methods, object),
        "seed": np.arange(n_seeds),
    }
    workflow = json.dumps({"n_samples": sizes.tolist(), "beta": betas.tolist()})
    status = (CELL, np.ones(noise.shape, "int8"))
    return xr.Dataset(variables | {"status": status}, coordinates, {"workflow": workflow})


def unsolve(cube, status=2, **where):
    """Marks cells, given by their positions, as having no solution or another status."""
    for name, variable in cube.data_vars.items():
        if "seed" in variable.dims:
            variable[where] = status if name == "status" else np.nan
