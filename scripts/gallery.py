"""Remake the manual's pictures: `python scripts/gallery.py [NAME ...]`.

A name is that of a demo, such as "torus", or "tutorial". The README's strip is cut from the demos'
full pictures, which stay in build/gallery.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.ndimage
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs/pictures"
WORK = ROOT / "build/gallery"

# Pictures are kept in the repository, so they are made small.
MAX_SIZE = 860, 430
COLORS = 96

# The picture that the gallery shows, for each demo that writes several.
SHOWN = {
    "adaptive": "adaptive_corner",
    "anisotropy": "anisotropy_2.0",
    "cap": "cap_1.1_monge",
    "fractures": "crossing_fractures",
}

# The pictures of the strip. Each has a point (x, y) on the surface to be cut out, in fractions of
# the picture's width and height from the upper left corner.
STRIP = [
    ("turing", 0.8, 0.5),
    ("allen_cahn", 0.72, 0.5),
    ("darcy", 0.15, 0.25),
    ("crossing_fractures", 0.2, 0.5),
    ("adaptive_front", 0.2, 0.5),
]


def run(*arguments):
    """Run Python with these arguments, in the working folder."""
    subprocess.run([sys.executable, *map(str, arguments)], cwd=WORK, check=True)


def save_small(image, name, size=MAX_SIZE, colors=COLORS):
    """Save a picture for the manual, shrunk to fit `size` and reduced to a palette."""
    image = image.convert("RGB")
    image.thumbnail(size, Image.Resampling.LANCZOS)
    indexed = image.quantize(colors, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    indexed.save(PICTURES / f"{name}.png", optimize=True)


def draw_demo(name):
    """Run a demo, and save its picture."""
    run(ROOT / f"demos/demo_{name}.py", "--output", ".")
    picture = SHOWN.get(name, name)
    save_small(Image.open(WORK / f"{picture}.png"), name)


def draw_tutorial():
    """Run the tutorial's program, and save its pictures."""
    page = (ROOT / "docs/tutorial.md").read_text()
    program = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    run("-c", program.replace('"meshes/', f'"{ROOT}/meshes/'))

    for name in "sun", "flux", "spot":
        save_small(Image.open(WORK / f"{name}.png"), f"tutorial_{name}")


def cut_out(name, x, y, height):
    """The surface around the point (x, y) of a picture, without the title and the colour bar."""
    pixels = np.array(Image.open(WORK / f"{name}.png").convert("RGB"))
    is_drawn = pixels.min(axis=2) < 250  # The background is white.
    labels, _ = scipy.ndimage.label(is_drawn)

    rows, columns = labels.shape
    label = labels[int(y * rows), int(x * columns)]
    box = scipy.ndimage.find_objects(labels)[label - 1]

    image = Image.fromarray(pixels[box])
    width = height * image.width // image.height
    return image.resize((width, height), Image.Resampling.LANCZOS)


def draw_strip(height=220, gap=24):
    """Save the README's picture of several surfaces side by side."""
    surfaces = [np.array(cut_out(name, x, y, height)) for name, x, y in STRIP]
    right_margin = (0, 0), (0, gap), (0, 0)
    padded = [np.pad(surface, right_margin, constant_values=255) for surface in surfaces]
    pixels = np.hstack(padded)[:, :-gap]
    save_small(Image.fromarray(pixels), "strip", size=(1400, height), colors=128)


def main():
    """Remake the pictures that the command line names, or else all of them."""
    WORK.mkdir(parents=True, exist_ok=True)
    demos = sorted(path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py"))

    for name in sys.argv[1:] or [*demos, "tutorial"]:
        if name == "tutorial":
            draw_tutorial()
        else:
            draw_demo(name)

    if all((WORK / f"{name}.png").exists() for name, _, _ in STRIP):
        draw_strip()


if __name__ == "__main__":
    main()
