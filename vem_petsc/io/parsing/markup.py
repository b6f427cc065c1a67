"""XML, for the formats that use it."""

import re
from xml.etree import ElementTree

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import LimitError, check_depth
from vem_petsc.io.parsing.text import as_text


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of an XML document.

    The `<?xml ...?>` declaration is ignored, since an editor may change a file's encoding and leave
    the declared one as it was.
    """
    text = as_text(data).rstrip("\0\x1a")
    text = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        if "amplification" in str(error):
            raise LimitError("its XML entities expand beyond the XML parser's limit.") from None
        raise MeshError(f"the file is cut off, or is not valid XML: {error}.") from None
    _check_nesting(root)
    return root


def _check_nesting(root: ElementTree.Element) -> None:
    level = [root]
    depth = 0
    while level:
        level = [element for parent in level for element in parent]
        depth += 1
        check_depth(depth, "its XML elements")


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    """The first descendant that matches an XPath. It is an error if there is none."""
    element = parent.find(path)
    if element is None:
        raise MeshError(f"a <{parent.tag}> has no {path}.")
    return element
