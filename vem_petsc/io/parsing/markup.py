"""XML, for the formats that use it."""

import re
from xml.etree import ElementTree

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import LimitError, check_depth
from vem_petsc.io.parsing.text import as_text


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of a document. Its declaration is ignored, for editors leave it out of date."""
    text = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", as_text(data).rstrip("\0\x1a"))
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        if "amplification" in str(error):
            raise LimitError("its XML entities expand beyond the XML parser's limit.") from None
        raise MeshError(f"the file is cut off, or is not valid XML: {error}.") from None
    level = [root]
    depth = 0
    while level:
        level = [inner for outer in level for inner in outer]
        depth = depth + 1
        check_depth(depth, "its XML elements")
    return root


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    """A descendant that must be there."""
    found = parent.find(path)
    if found is None:
        raise MeshError(f"a <{parent.tag}> has no {path}.")
    return found
