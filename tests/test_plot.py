"""Grids for PyVista, and pictures by Matplotlib."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import interpolated

from vem_petsc import fem, mesh, plot

pytestmark = pytest.mark.parallel

VTK_LINE = 3
VTK_POLYGON = 7
MIDDLE = np.s_[250:550, 250:550]  # The pixels in the middle of a saved picture.


def rings(topology):
    """The points of each cell. VTK's array has a cell's size, and then its points."""
    rest = topology.tolist()
    while rest:
        size = rest[0]
        yield rest[1 : 1 + size]
        rest = rest[1 + size :]


def vector_areas(topology, x):
    """Each cell's area times its normal."""
    return [np.cross(x[ring], np.roll(x[ring], -1, 0)).sum(0) / 2 for ring in rings(topology)]


@pytest.mark.parametrize("k", [1, 3])
def test_the_dofs_are_point_data(comm, k):
    V = fem.functionspace(samples.horseshoe(comm), ("VEM", k))
    u = interpolated(V, lambda x: np.sin(x[0]) + x[1])
    topology, types, x = plot.vtk_mesh(V)
    assert x.shape == (len(u.x.array), 3)

    side_counts = [8, 3, 3, 4]
    for ring, cell in zip(rings(topology), V.mesh.topology.original_cell_index, strict=True):
        assert len(ring) == k * side_counts[cell]
        assert u.x.array[ring] == pytest.approx(np.sin(x[ring, 0]) + x[ring, 1])
    assert comm.allreduce(sum(a[2] for a in vector_areas(topology, x))) == pytest.approx(9)
    assert comm.allreduce(int((types == VTK_POLYGON).sum())) == (1 if k == 1 else 4)


def test_grids_of_a_spheres_cells_and_of_its_equator(comm):
    sphere = mesh.create_sphere(comm, 10)
    topology, types, x = plot.vtk_mesh(fem.functionspace(sphere, ("DG", 0)))
    assert len(types) == sphere.topology.index_map(2).size_local
    for ring, normal in zip(rings(topology), vector_areas(topology, x), strict=True):
        assert normal @ x[ring].mean(axis=0) > 0

    equator = mesh.locate_entities(sphere, 1, lambda x: np.abs(x[2]) < 1e-12)
    topology, types, x = plot.vtk_mesh(sphere, 1, equator)
    assert types.tolist() == [VTK_LINE] * len(equator)
    assert x[topology.reshape(-1, 3)[:, 1:], 2] == pytest.approx(0)


def test_the_near_side_hides_the_far_side(comm, folder, monkeypatch):
    monkeypatch.setattr(plot.pictures, "_PIXELS", 300)
    u = interpolated(fem.functionspace(mesh.create_sphere(comm, 10), ("VEM", 2)), lambda x: x[2])
    for elevation, sign in ((90, 1), (-90, -1)):
        plot.save(u, folder / f"{sign}.png", title=r"$\nonsense{$", view=(elevation, 0))
        image = imread(folder / f"{sign}.png")
        red, _, blue, _ = image[MIDDLE].reshape(-1, 4).T
        assert (sign * (red - blue) > 0).all()


def test_a_constant_has_one_colour_and_a_bad_format_leaves_no_file(comm, folder, monkeypatch):
    monkeypatch.setattr(plot.pictures, "_PIXELS", 300)
    u = interpolated(fem.functionspace(samples.single_cell(comm), ("VEM", 3)), 0.1)
    plot.save(u, folder / "u.PNG")
    assert np.ptp(imread(folder / "u.PNG")[MIDDLE], axis=(0, 1)).max() < 0.02
    with pytest.raises(ValueError, match="'xyz' is not supported"):
        plot.save(u, folder / "u.xyz")
    assert [path.name for path in folder.iterdir()] == ["u.PNG"]


def test_a_vector_is_drawn_as_its_magnitude_with_arrows(comm, folder, monkeypatch):
    monkeypatch.setattr(plot.pictures, "_PIXELS", 300)
    W = fem.functionspace(samples.single_cell(comm), [("VEM", 1, (2,)), ("VEM", 1)])
    row_minus_column = []
    for angle in (0, np.pi / 2):
        w = interpolated(W, ufl.as_vector([np.cos(angle), np.sin(angle), 1]))
        plot.save(w.sub(0), folder / "vector.png")
        plot.save(w.sub(1), folder / "one.png")
        vector = imread(folder / "vector.png")[MIDDLE]
        one = imread(folder / "one.png")[MIDDLE]
        assert np.median(vector, axis=(0, 1)) == pytest.approx(np.median(one, axis=(0, 1)))

        # Horizontal arrows fill much of some row of pixels, and vertical ones of some column.
        is_arrow = vector[..., 0] < 0.3
        row_minus_column.append(is_arrow.mean(axis=1).max() - is_arrow.mean(axis=0).max())
    assert row_minus_column[0] > 0.2
    assert row_minus_column[1] < -0.2

    with pytest.raises(TypeError, match="one field"):
        plot.save(w, folder / "w.png")


def test_axes_with_a_colour_map_and_a_range(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 1, 1), ("VEM", 1))
    u = interpolated(V, lambda x: x[0])
    left, right = Figure().subplots(1, 2)
    scale = plot.draw(u, right, cmap="gray", vmin=0.25, vmax=0.75, colorbar=False)
    if comm.rank == 0:
        assert scale.get_clim() == (0.25, 0.75)
        assert not left.images
        assert len(left.figure.axes) == 2
        # The three pixels are below vmin, in the middle, and above vmax.
        row = right.images[0].get_array()[100, :, 0]
        assert row[[200, 700, 1200]].tolist() == pytest.approx([0, 128, 255], abs=2)

    with pytest.raises(ValueError, match="vmin < vmax"):
        plot.draw(u, right, vmin=2)
    with pytest.raises(ValueError, match="no such map"):
        plot.draw(u, right, cmap="no such map")
