"""`Rain`, a rate that is constant in each of a series of intervals."""

import math
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.io.gis.read_raster import set_cell_values
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array


class Rain:
    """Rain whose rate is constant in each of n intervals, and zero before and after them.

    Make one from numbers, or with `read_rain`. Use it as `rain.rate * v * fem.map_area(msh)`, and
    give a `TransientProblem` `update=rain.update`. A new one has the rate of the time 0.

    Args:
        msh: The mesh.
        times: The n + 1 ends of the intervals, rising, in seconds.
        rates: The n rates in m/s, each for the whole mesh. 1 mm/h is 1 / 3.6e6 m/s.

    Attributes:
        times: The ends of the intervals. A time step that crosses none of them keeps the total.
        rate: The present rate in m/s per area of the map, as a ("DG", 0) function.
    """

    def __init__(self, msh: Mesh, times: npt.ArrayLike, rates: npt.ArrayLike) -> None:
        if not isinstance(msh, Mesh):
            raise TypeError(f"Rain takes a Mesh first, not {type(msh).__name__}.")
        with collective(msh.comm):
            ends = np.array(times, float)
            values = np.array(rates, float)
            _check_series(ends, values)
        self._begin(msh, ends, lambda interval: values[interval])

    @classmethod
    def varying(cls, msh: Mesh, times: Array, rates_in: Callable[[int], Array | float]) -> "Rain":
        """Rain whose rates in this rank's cells are `rates_in(interval)`.

        :meta private:
        """
        rain = cls.__new__(cls)
        rain._begin(msh, times, rates_in)
        return rain

    def _begin(self, msh: Mesh, times: Array, rates_in: Callable[[int], Array | float]) -> None:
        times.flags.writeable = False
        self.times = times
        self.rate = Function(functionspace(msh, ("DG", 0)), name="rain")
        self._rates_in = rates_in
        self._interval: int | None = None  # None stands for all times outside the series.
        self.update(0.0)

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"<Rain: {len(self.times) - 1:,} intervals from {first:g} s to {last:g} s>"

    def update(self, t: float) -> None:
        """Set `rate` to that of the interval with times[i] <= t < times[i + 1]. Collective.

        If the interval is the same as before, `rate` is left untouched.
        """
        if math.isnan(t):
            raise ValueError("the time is NaN.")
        index = int(np.searchsorted(self.times, t, "right")) - 1
        interval = index if 0 <= index < len(self.times) - 1 else None
        if interval == self._interval:
            return
        with collective(self.rate.function_space.mesh.comm):
            rates = 0.0 if interval is None else self._rates_in(interval)
        set_cell_values(self.rate, rates)
        self._interval = interval


def _check_series(times: Array, rates: Array) -> None:
    if rates.ndim != 1 or len(rates) == 0 or times.shape != (len(rates) + 1,):
        raise ValueError(
            "n rates need n + 1 times, which are the ends of their intervals; the rates have the "
            f"shape {rates.shape}, and the times {times.shape}."
        )
    if not (times[1:] > times[:-1]).all():
        raise ValueError("the times must rise.")
    is_valid = np.isfinite(rates) & (rates >= 0)
    if not is_valid.all():
        raise ValueError(f"a rate must be finite and not negative, unlike {rates[~is_valid][0]}.")
