"""Call a user's function of points, which may itself communicate."""

import math
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from vem_petsc.parallel.collective import SHARED_ERRORS, SILENCE, agree, portable
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class _SharedError(Exception):
    """Wraps an error of the user's function, to mark it as already known to all ranks."""


def call_on_every_rank(
    comm: MPI.Comm, function: Callable[[Array], npt.ArrayLike], x: Array
) -> Array:
    """The function's values at this rank's points (3, n). It is called once, even if n is 0.

    If the function raises an error on one rank, the error is raised on all ranks. Each other rank
    learns of it when its own call returns, or in the first `collective` block that its call enters,
    such as that of `fem.evaluate`. If those ranks are blocked in any other call, the job is
    aborted, as in `user_code`.
    """
    values = np.zeros(0)
    error: BaseException | None = None
    wrapped_error = None
    try:
        try:
            values = np.asarray(function(x))
        except _SharedError:
            raise  # Another rank has failed, and all ranks have already agreed on that.
        except SHARED_ERRORS as caught:
            # Without points, x.max() and x[0, 0] raise these errors, but no value is needed.
            is_harmless = x.size == 0 and isinstance(caught, ValueError | IndexError)
            if not is_harmless:
                error = caught
                wrapped_error = _SharedError(portable(caught))
                wrapped_error.__cause__ = error
        agree(comm, wrapped_error, math.inf if error is None else SILENCE)
    except _SharedError as shared:
        if error is None:
            error = shared.args[0]

    if error is not None:
        raise error
    return values
