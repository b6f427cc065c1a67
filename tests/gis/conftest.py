"""Small maps for the tests of this folder. Rank 0 writes them, and all ranks read them."""

import numpy as np
import pytest

from vem_petsc import io
from vem_petsc.parallel.collective import on_root


@pytest.fixture
def geotiff(comm, folder):
    """A function that writes a GeoTIFF. `transform` has the six numbers of an affine map."""
    rasterio = pytest.importorskip("rasterio")

    def geotiff(values, transform, crs="EPSG:32632", name="grid.tif", **options):
        def write():
            height, width = values.shape
            place = dict(crs=crs, transform=rasterio.Affine(*transform))
            with rasterio.open(
                folder / name,
                "w",
                "GTiff",
                width,
                height,
                1,
                dtype=values.dtype,
                **place,
                **options,
            ) as file:
                file.write(values, 1)

        on_root(comm, write, None)
        return folder / name

    return geotiff


@pytest.fixture
def text_file(comm, folder):
    def text_file(name, text, encoding="utf-8"):
        on_root(comm, lambda: (folder / name).write_bytes(text.encode(encoding)), None)
        return folder / name

    return text_file


@pytest.fixture
def hills(geotiff):
    """A terrain of 600 m by 400 m in UTM zone 32, whose north-west corner is (600000, 5200000)."""
    rows, columns = np.mgrid[:20, :30]
    heights = 900 + 8 * columns + 30 * np.sin(rows / 4) * np.cos(columns / 5)
    return io.read_terrain(geotiff(heights, (20, 0, 600_000, 0, -20, 5_200_000), name="hills.tif"))


@pytest.fixture
def hills_in_degrees(geotiff):
    """A terrain from 0.01° west to 0.02° east of Greenwich, and from 51.48° to 51.5° north."""
    rows, columns = np.mgrid[:20, :30]
    heights = 50 + columns + 10 * np.sin(rows / 4)
    path = geotiff(heights, (0.001, 0, -0.01, 0, -0.001, 51.5), "EPSG:4326", "degrees.tif")
    return io.read_terrain(path)
