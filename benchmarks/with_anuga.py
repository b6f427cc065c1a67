"""Thacker's bowl by ANUGA. It runs in an environment of its own, and takes its jobs as JSON."""

import contextlib
import json
import sys
import time

import numpy as np

with contextlib.redirect_stdout(sys.stderr):
    import anuga

FREQUENCY = np.sqrt(0.2 * 9.81)


def bed(x, y):
    """The bowl."""
    return 0.1 * (x**2 + y**2 - 1)


def depth(x, y):
    """The water at the start, and so after each period."""
    return np.maximum(0.05 * (2 * x - 0.5) - bed(x, y), 0)


def thacker(n):
    """One period on 4 n² crossed triangles, by the scheme DE1. Only the steps are timed."""
    domain = anuga.rectangular_cross_domain(n, n, len1=4, len2=4, origin=(-2, -2))
    domain.set_flow_algorithm("DE1")
    domain.set_store(False)
    domain.g = 9.81
    initial = {
        "elevation": bed,
        "friction": 0,
        "stage": lambda x, y: bed(x, y) + depth(x, y),
        "ymomentum": lambda x, y: FREQUENCY / 2 * depth(x, y),
    }
    for name, values in initial.items():
        domain.set_quantity(name, values, location="centroids")
    wall = anuga.Reflective_boundary(domain)
    domain.set_boundary(dict.fromkeys(("left", "right", "top", "bottom"), wall))

    period = 2 * np.pi / FREQUENCY
    start = time.perf_counter()
    for _ in domain.evolve(yieldstep=period, finaltime=period):
        pass
    seconds = time.perf_counter() - start

    stage, elevation = (domain.quantities[name].centroid_values for name in ("stage", "elevation"))
    exact = depth(*domain.get_centroid_coordinates(absolute=True).T)
    return {"seconds": seconds, "error": np.abs(stage - elevation - exact).sum() / exact.sum()}


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            result = globals()[name](*arguments)
        print(json.dumps(result), flush=True)
