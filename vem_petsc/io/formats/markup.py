"""XML, for the formats that use it."""

import re
from xml.etree import ElementTree

from vem_petsc.errors import MeshError
from vem_petsc.io.text import as_name


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of a document. Its declaration is ignored, for editors leave it out of date."""
    text = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", as_name(data.rstrip(b"\0\x1a")))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise MeshError(f"the file is cut off, or is not valid XML: {error}.") from None


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    """A descendant that must be there."""
    found = parent.find(path)
    if found is None:
        raise MeshError(f"a <{parent.tag}> has no {path}.")
    return found
