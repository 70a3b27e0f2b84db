"""Rows to fit, and 2SLS by its textbook formula."""

import numpy as np
import pandas as pd


def instrumented(rows, seed=0):
    """y = 2 x + noise, with x endogenous and z its instrument."""
    generator = np.random.default_rng(seed)
    z, confounder = generator.uniform(-1, 4, rows), generator.exponential(size=rows)
    return pd.DataFrame({"y": 2 * (z + confounder) + confounder, "x": z + confounder, "z": z})


def two_stage(data, *controls):
    """The coefficients of the intercept, the controls and x."""
    x, z = (np.column_stack([np.ones(len(data)), *controls, data[name]]).astype(float) for name in "xz")
    return np.linalg.solve(z.T @ x, z.T @ data["y"].to_numpy())
