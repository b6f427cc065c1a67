"""Call a user's function of points, which may itself communicate."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.parallel.collective import SHARED_ERRORS, SILENCE, agree, portable
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class _SharedError(Exception):
    """Wraps the function's error, so that a rank that receives it knows that all ranks have it."""


def call_on_every_rank(comm: MPI.Comm, function: Callable[[Array], Any], x: Array) -> Array:
    """The function's values at this rank's points (3, n), from one call, even if n is 0.

    Its error on one rank is raised on all. The others hear of it when they return, or in the
    first `collective` block that the function enters, such as that of `fem.evaluate`. If they
    wait in any other call, the job ends, as in `user_code`.
    """
    values = np.zeros(0)
    error = None
    message = None
    try:
        try:
            values = np.asarray(function(x))
        except _SharedError:
            raise
        except SHARED_ERRORS as caught:
            # This is how numpy refuses x.max() or x[0, 0] of no points, where no value is needed.
            if x.size or not isinstance(caught, ValueError | IndexError):
                error = caught
                message = _SharedError(portable(caught))
                message.__cause__ = error
        agree(comm, message, math.inf if error is None else SILENCE)
    except _SharedError as shared:
        error = shared.args[0] if error is None else error
    if error is not None:
        raise error
    return values
