"""From a deck with parts and an assembly to the sections of a flat deck.

    *PART, NAME=plate
        Nodes, elements and sets.
    *END PART
    *ASSEMBLY
        *INSTANCE, NAME=plate-1, PART=plate
            A translation and a rotation, or further nodes, elements and sets.
        *END INSTANCE
        Sets and surfaces. Here `plate-1.7` means node 7 of the instance.
    *END ASSEMBLY

Each part, and the assembly, has its own labels and set names. The assembly's nodes are reference
points, which do not belong to the mesh. We read decks with one instance that is not moved.
"""

import enum
import re

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.abaqus.sections import MESH_KEYWORDS, WORD, Section, data_numbers

# These keywords generate or move nodes and elements, so skipping them would give a wrong mesh.
_UNSUPPORTED = {
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "IMPERFECTION",
    "SYMMETRIC MODEL GENERATION",
    "PARAMETER SHAPE VARIATION",
}
_SET_KINDS = ("NSET", "ELSET")

_SetKeys = set[tuple[str, str]]  # Each key is "NSET" or "ELSET", and a set's name in upper case.


class _Scope(enum.Enum):
    """Where a section stands. PART also covers the instance and the top level of the deck."""

    PART = enum.auto()
    UNUSED_PART = enum.auto()
    ASSEMBLY = enum.auto()


def mesh_sections(sections: list[Section]) -> tuple[list[Section], list[str]]:
    """The mesh's sections, rewritten to use the part's labels, and notes on what is left out."""
    instance = _only_instance(sections)
    instance_prefix = _prefix_pattern(instance)

    kept = []
    notes = []
    part_sets: _SetKeys = set()
    for scope, section in _with_scopes(sections, instance):
        keyword, options, _ = section
        if keyword in _UNSUPPORTED:
            raise MeshError(f"*{keyword} is not supported; list the nodes and the elements.")
        if keyword not in MESH_KEYWORDS:
            continue

        if scope is _Scope.PART:
            part_sets |= {(kind, options[kind].upper()) for kind in _SET_KINDS if kind in options}
        elif keyword == "ELEMENT":
            raise MeshError("an *ELEMENT of the *ASSEMBLY is not supported; put it in the part.")
        elif keyword == "NODE":
            notes.append("left out the reference points of the *ASSEMBLY")
            # Their set stays, without members, since other sets may name it.
            section = Section("NSET", {"NSET": options.get("NSET", "")}, b"")
        else:
            section = _from_assembly(section, part_sets)

        if instance_prefix is not None:
            section = section._replace(body=instance_prefix.sub(b"", section.body))
        kept.append(section)
    return kept, notes


def _only_instance(sections: list[Section]) -> Section | None:
    """The deck's *INSTANCE, if it has one. Several parts in use, or a moved part, are refused."""
    instances = [section for section in sections if section.keyword == "INSTANCE"]
    parts = [section for section in sections if section.keyword == "PART"]
    placements = [section for section in sections if section.keyword in ("INSTANCE", "SYSTEM")]

    num_used = len(instances) if instances else len(parts)
    if num_used > 1 or any(data_numbers(section.body).any() for section in placements):
        raise MeshError(
            "several or moved parts (*INSTANCE, *SYSTEM) are not supported; write it without parts."
        )
    return instances[0] if instances else None


def _prefix_pattern(instance: Section | None) -> re.Pattern[bytes] | None:
    """A pattern for the instance's prefix, such as `plate-1.`, or None without a named instance."""
    if instance is None or not instance.options.get("NAME"):
        return None
    name = re.escape(instance.options["NAME"].encode())
    return re.compile(rb'(?i)(?<![^\s,"])%b"?\."?' % name)


def _with_scopes(sections: list[Section], instance: Section | None) -> list[tuple[_Scope, Section]]:
    """Pair each section with its scope. Skip unused parts, and keywords that change the scope."""
    scoped: list[tuple[_Scope, Section]] = []
    scope = _Scope.PART
    for section in sections:
        if section.keyword == "PART":
            scope = _Scope.PART if _is_used(section, instance) else _Scope.UNUSED_PART
        elif section.keyword in ("INSTANCE", "END PART", "END ASSEMBLY"):
            scope = _Scope.PART
        elif section.keyword in ("ASSEMBLY", "END INSTANCE"):
            scope = _Scope.ASSEMBLY
        elif scope is not _Scope.UNUSED_PART:
            scoped.append((scope, section))
    return scoped


def _is_used(part: Section, instance: Section | None) -> bool:
    if instance is None:
        return True
    return part.options.get("NAME", "").upper() == instance.options.get("PART", "").upper()


def _from_assembly(section: Section, part_sets: _SetKeys) -> Section:
    """A set or a surface of the assembly, as the part would state it.

    A set of the assembly may have the same name as a different set of the part. The assembly's set
    is then called "name (assembly)". Reference points are dropped from lists of nodes.
    """
    keyword, options, body = section
    lists_nodes = keyword == "NSET" or options.get("TYPE", "").upper() == "NODE"
    member_kind = "NSET" if lists_nodes else "ELSET"

    def distinct_name(kind: str, name: str) -> str:
        return f"{name} (assembly)" if (kind, name.upper()) in part_sets else name

    def translate_member(match: re.Match[bytes]) -> bytes:
        word = match.group()
        if word.isdigit():  # Without an instance's prefix, a node is a reference point.
            return b"" if lists_nodes else word
        name = word.decode().strip('"')
        new_name = distinct_name(member_kind, name)
        return word if new_name == name else f'"{new_name}"'.encode()

    # With the option INSTANCE, members already refer to the part. Only the set's name may change.
    refers_to_part = "INSTANCE" in options
    renamed_options = (keyword,) if refers_to_part else _SET_KINDS
    options = dict(options)
    for kind in renamed_options:
        if kind in options:
            options[kind] = distinct_name(kind, options[kind])
    if not refers_to_part:
        body = WORD.sub(translate_member, body)
    return Section(keyword, options, body)
