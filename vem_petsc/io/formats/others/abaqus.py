"""Abaqus decks, put into the plain form that meshio reads rightly.

As they come, meshio would keep only the last of several *NODE sections or of a set's parts, give
the ELSET of an *ELEMENT line to the wrong block, and refuse most types of element.
"""

import re
from pathlib import Path

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import volume_mesh
from vem_petsc.io.text import as_name, as_utf8, integers, numbers, tidy

# For each number of nodes, a type that meshio knows.
_FACES = {3: "S3", 4: "S4", 6: "STRI65", 8: "S8R", 9: "S9R5"}
_LINES = {2: "T3D2", 3: "T3D3"}
_FACE = re.compile(r"(?:CPS|CPEG?|(?:D?C|CG)AX|[AD]C2D|(?:SFM|M|R)3D|STRI|D?S)([34689])")
_LINE = re.compile(r"(?:[TR][23]D|RB[23]D|DC1D)([23])|B[23]([123])")
_DEPTH = 8  # How deeply *INCLUDE may nest. Any deeper, a file is taken to include itself.


def plain_deck(path: Path, folder: Path) -> str:
    """One section of nodes, the blocks of elements, and each set as a list of its members."""
    nodes, blocks, instances = [], [], 0
    sets: dict[tuple[str, str], tuple[str, list[Array]]] = {}
    for section in re.split(r"(?m)^[ \t]*\*", _text(path, folder))[1:]:
        head, _, body = section.partition("\n")
        keyword, *words = (word.strip() for word in head.split(","))
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        match keyword.upper():
            case "NODE":
                nodes.append(re.sub(r"(?m),[ \t]*$", "", body))
                kind, members = "NSET", _labels(" ".join(re.findall(r"(?m)^\s*(\d+)", body)))
            case "ELEMENT":
                name, size = _known_type(options.get("TYPE", "").upper())
                blocks.append(f"*ELEMENT, TYPE={name}\n{body}\n" if body.strip() else "")
                kind, members = "ELSET", _labels(body)[:: size + 1]
            case "NSET" | "ELSET" as kind if "GENERATE" in options:
                rows = ([*_labels(line), 1] for line in body.splitlines() if line.strip())
                members = np.concatenate([np.arange(row[0], row[1] + 1, row[2]) for row in rows])
            case "NSET" | "ELSET" as kind:
                words = re.findall(r'"[^"]*"|[^\s,]+', body)
                named = (sets[kind, w.strip('"').upper()][1] for w in words if not w.isdigit())
                members = np.concatenate(
                    sum(named, [_labels(" ".join(filter(str.isdigit, words)))])
                )
            case other:
                instances += other == "INSTANCE"
                if instances > 1 or (other in ("INSTANCE", "SYSTEM") and _is_move(body)):
                    raise MeshError("it has several or moved parts; write it without parts.")
                if other in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"):
                    raise MeshError(f"*{other} is not supported; list the nodes and the elements.")
                continue
        if name := options.get(kind, ""):  # Abaqus does not tell upper from lower case.
            sets.setdefault((kind, name.upper()), (name, []))[1].append(members)
    lists = (
        f"*{kind}, {kind}={name}\n{','.join(map(str, np.unique(np.concatenate(parts)).tolist()))}\n"
        for (kind, _), (name, parts) in sets.items()
    )
    return "".join(["*NODE\n", "\n".join(nodes), "\n", *blocks, *lists])


def _text(path: Path, folder: Path, depth: int = 0) -> str:
    """A file without its comments, and with the files that it includes."""
    if depth > _DEPTH:
        raise MeshError(f"{path.name} includes itself.")

    def included(match: re.Match[str]) -> str:
        return _text(folder / match[1].strip(' "'), folder, depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", as_name(tidy(as_utf8(path.read_bytes()))))
    return re.sub(r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)", included, text)


def _known_type(name: str) -> tuple[str, int]:
    """A type of the same shape that meshio knows, and its number of nodes."""
    if match := _FACE.match(name):
        return _FACES[int(match[1])], int(match[1])
    if match := _LINE.match(name):
        size = int(match[1] or 2 + (match[2] == "2"))
        return _LINES[size], size
    if re.match("[AD]?C3D|SC", name):
        raise volume_mesh(f"it has elements of the type {name}")
    raise MeshError(f"elements of the type {name!r} are not supported; remove them.")


def _is_move(body: str) -> bool:
    """Whether the data lines of *INSTANCE or *SYSTEM may move the nodes: any number is not 0."""
    return bool(numbers(body.replace(",", " ").encode(), None).any())


def _labels(text: str) -> Array:
    return integers(numbers(text.replace(",", " ").encode(), None), "labels")
