"""Remake the manual's pictures and the gallery's times: `python scripts/gallery.py [NAME ...]`.

A name is that of a demo, such as "torus", or "tutorial". The README's strip is cut from the demos'
full pictures, which stay in build/gallery.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGE, PICTURES, WORK = ROOT / "docs/gallery.md", ROOT / "docs/pictures", ROOT / "build/gallery"
LINE = r"`python demo_({})\.py` takes \d+ s"
WIDTH, HEIGHT, COLORS = 860, 430, 96

# The file that the gallery shows, where a demo writes several.
SHOWN = {
    "adaptive": "adaptive_corner",
    "anisotropy": "anisotropy_2.0",
    "cap": "cap_1.1_monge",
    "fractures": "crossing_fractures",
}
# A picture, and a point in it, as fractions from the upper left, that is on the surface to show.
STRIP = [
    ("turing", 0.8, 0.5),
    ("allen_cahn", 0.72, 0.5),
    ("darcy", 0.15, 0.25),
    ("crossing_fractures", 0.2, 0.5),
    ("adaptive_front", 0.2, 0.5),
]


def run(*arguments):
    """The seconds that Python takes for a program."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], cwd=WORK, check=True)
    return time.perf_counter() - start


def save_small(image, name, size=(WIDTH, HEIGHT), colors=COLORS):
    """Save a picture within a size, with few colours."""
    image = image.convert("RGB")
    image.thumbnail(size, Image.Resampling.LANCZOS)
    few = image.quantize(colors, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    few.save(PICTURES / f"{name}.png", optimize=True)


def demo(name):
    """Run a demo, and put its picture and its time into the gallery."""
    seconds = run(ROOT / f"demos/demo_{name}.py", "--output", ".", "--json", f"{name}.json")
    save_small(Image.open(WORK / f"{SHOWN.get(name, name)}.png"), name)
    line = f"`python demo_{name}.py` takes {seconds:.0f} s"
    PAGE.write_text(re.sub(LINE.format(name), line, PAGE.read_text()))


def tutorial():
    """Run the tutorial's program for its pictures."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    run("-c", "\n".join(blocks).replace('"meshes/', f'"{ROOT}/meshes/'))
    for name in "sun", "flux", "spot":
        save_small(Image.open(WORK / f"{name}.png"), f"tutorial_{name}")


def cut_out(name, x, y, height):
    """The surface about a point of a picture, without its title and its colour bar."""
    pixels = np.array(Image.open(WORK / f"{name}.png").convert("RGB"))
    parts = scipy.ndimage.label(pixels.min(axis=2) < 250)[0]
    part = parts[int(y * parts.shape[0]), int(x * parts.shape[1])]
    image = Image.fromarray(pixels[scipy.ndimage.find_objects(parts)[part - 1]])
    return image.resize((height * image.width // image.height, height), Image.Resampling.LANCZOS)


def strip(height=220, gap=24):
    """The surfaces side by side."""
    parts = [np.array(cut_out(*each, height)) for each in STRIP]
    padded = [np.pad(p, ((0, 0), (0, gap), (0, 0)), constant_values=255) for p in parts]
    save_small(Image.fromarray(np.hstack(padded)[:, :-gap]), "strip", (1400, height), 128)


if __name__ == "__main__":
    for folder in WORK, PICTURES:
        folder.mkdir(parents=True, exist_ok=True)
    run("-m", "vem_petsc", "mesh", ROOT / "meshes/pebble.stl")  # It compiles the kernels.
    for name in sys.argv[1:] or [*re.findall(LINE.format(r"\w+"), PAGE.read_text()), "tutorial"]:
        tutorial() if name == "tutorial" else demo(name)
    if all((WORK / f"{name}.png").exists() for name, _, _ in STRIP):
        strip()
