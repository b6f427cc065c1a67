"""What the demos of time and of spectra share: flags for the steps, and pictures side by side."""

import argparse
import math

import common
import numpy as np
from common import comm

from vem_petsc import fem, io, plot


def integral(functional):
    """The value of a functional, on all ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(functional)))


def random_waves(height, wavenumber):
    """A function of points that is a sum of 40 waves, the same on every rank and every mesh."""
    random = np.random.default_rng(1)
    waves, phases = random.normal(0, wavenumber, (40, 3)), random.uniform(0, 2 * np.pi, (40, 1))
    return lambda x: height * np.sin(waves @ x + phases).sum(axis=0)


def duration(text):
    """An argparse type for times."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive, not {text}")
    return float(text)


def parser(description, cells, t_end, dt, **defaults):
    """The common flags, and those for the mesh and the time."""
    flags = common.parser(description, **defaults)
    add = flags.add_argument
    add("--cells", type=common.positive, default=cells, metavar="N", help="on level 0")
    add("--t-end", type=duration, default=t_end, metavar="T", help="the final time")
    add("--dt", type=duration, default=dt, help="the step on level 0")
    return flags


def gallery(path, panels, **options):
    """Draw pairs of a title and a function in one picture, three in a row."""
    images = []

    def read():
        from matplotlib.image import imread

        images.append(imread(path))

    def write():
        from matplotlib.figure import Figure

        rows, (height, width) = math.ceil(len(images) / 3), images[0].shape[:2]
        figure = Figure(figsize=(13.5, 4.5 * rows * height / width))
        for i, image in enumerate(images):
            axes = figure.add_axes((i % 3 / 3, 1 - (i // 3 + 1) / rows, 1 / 3, 1 / rows))
            axes.imshow(image)
            axes.axis("off")
        figure.savefig(path, dpi=130)

    for title, function in panels:
        plot.save(function, path, title=title, **options)
        common.on_root(read)
    common.on_root(write)


class Snapshots:
    """Keeps about twenty states of a function from time 0 to `t_end`. Call it after each step."""

    def __init__(self, u, t_end, name=None):
        self._u, self._t_end, self._name, self.frames = u, t_end, name or u.name, []
        self._keep(0.0)

    def __call__(self, t):
        if t >= min(self.frames[-1][0] + self._t_end / 20, self._t_end) * (1 - 1e-9):
            self._keep(t)

    def _keep(self, t):
        self.frames.append((t, self._u.collapse()))  # A copy, also of a part of a function.
        self.frames[-1][1].name = self._name

    def save(self, path, fractions, unit="", **options):
        """Write them all to a .pvd file, and draw some into a .png."""
        series, picture = path.with_suffix(".pvd"), path.with_suffix(".png")
        self.save_series(series)
        gallery(picture, self.panels(fractions, unit), **options)
        common.say(f"Wrote {series} and {picture}.")

    def save_series(self, path):
        """Write them for ParaView."""
        with io.VTKFile(comm, path, "w") as file:
            for t, u in self.frames:
                file.write_function(u, t)

    def panels(self, fractions, unit=""):
        """Those that are nearest to some fractions of the time, each after its title."""
        nearest = [min(self.frames, key=lambda f: abs(f[0] - x * self._t_end)) for x in fractions]
        return [(f"t = {t:.4g}{unit}", u) for t, u in nearest]
