"""Call a user's function of points, which may itself communicate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.parallel.collective import _portable, collective
from vem_petsc.parallel.runtime import MPI


class _SharedError(Exception):
    """Holds the function's error on its way to the other ranks, who need not pass it on."""


def call_on_every_rank(comm: MPI.Comm, function: Callable[[Array], Any], x: Array) -> Array:
    """The function's values at this rank's points (3, n), from one call, even if n is 0.

    Its error on one rank is raised on all. The others hear of it when they return, or in the
    first `collective` block that the function enters, such as that of `fem.evaluate`.
    """
    values, error = np.zeros(0), None
    try:
        try:
            values = np.asarray(function(x))
        except _SharedError:
            raise
        except Exception as caught:
            # This is how numpy refuses x.max() or x[0, 0] of no points, where no value is needed.
            if x.size or not isinstance(caught, ValueError | IndexError):
                error = caught
        with collective(comm):
            if error is not None:
                raise _SharedError(_portable(error))
    except _SharedError as shared:
        error = error or shared.args[0]
    if error is not None:
        raise error
    return values
