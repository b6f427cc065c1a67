"""The integrator run on plain arrays, with numpy's coefficients, as a reference for tapes."""

import numpy as np

from vem_petsc.integration.integrator import Integrator
from vem_petsc.kernels import linalg


def run(specs, entities, measure, outlook):
    """What `pipeline.run` returns, computed without a tape."""
    results = []
    for spec in specs:
        points, weights = entities.rule(entities.batches, spec.degrees)
        outputs = spec.integrand.program(*points)
        coefficients = linalg.empty(points[0].relative.shape[1], len(outputs), weights.shape[1])
        for row, values in enumerate(outputs):
            np.multiply(values, weights, out=coefficients[:, row])
        results.append(Integrator(spec, measure, points, coefficients)(entities.is_own))
    return results
