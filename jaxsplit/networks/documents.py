"""From a file to libsbml's document, or to a message that says what is wrong with the file."""

import re
from typing import Any
from xml.parsers import expat

from ..files import text
from ..files.archive import FileError

SBML = text.Kind((".xml", ".sbml"), 30_000_000, "Strip its notes and annotations.")
_MOST_DEPTH = 1000
_MOST_ARGUMENTS = 10_000
"""libsbml follows nested elements, and the terms of a sum, by calling itself. Past such limits
that would crash the process."""
_HARMLESS = (range(10307, 10312), range(10401, 10405), range(10801, 10805), range(99401, 99410))
"""libsbml's numbers for mistakes in ontology terms, annotations and notes."""
_ABOUT_DRAWINGS = re.compile(r"[Pp]ackage '?(layout|render)")
"""Editors leave mistakes in these, which libsbml counts among those of the core."""
_CORE_PACKAGES = ("l3v2extendedmath", "layout", "render")
"""libsbml calls these required, though one is part of the core and two only draw."""


def library() -> Any:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "Reading SBML needs libsbml: `pip install python-libsbml`, which is the extra `sbml`."
        ) from error
    return libsbml


def _require_sound_xml(name: str, content: str) -> None:
    parser = expat.ParserCreate()
    open_elements: list[int] = []
    """How many children each has had."""

    def refuse(cause: str) -> None:
        raise FileError(f"{name}, line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: object) -> None:
        kind = tag.rpartition(":")[2]
        if not open_elements and kind != "sbml":
            refuse(f"the file holds `<{tag}>`, and not `<sbml>`. Export the model as SBML.")
        if len(open_elements) > _MOST_DEPTH:
            refuse(f"elements are nested past the limit of {_MOST_DEPTH:,}. Simplify them.")
        if open_elements and open_elements[-1] >= 0:
            open_elements[-1] += 1
            if open_elements[-1] > _MOST_ARGUMENTS:
                refuse(f"a formula passes the limit of {_MOST_ARGUMENTS:,} terms. Simplify it.")
        open_elements.append(0 if kind == "apply" else -1)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: open_elements.pop()
    parser.EntityDeclHandler = lambda *_: refuse("SBML has no XML entities. Write them out.")
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise FileError(
            f"{name}, line {error.lineno}: the file is damaged, or is no XML "
            f"({expat.ErrorString(error.code)}). Fetch or export it again."
        ) from None


def document_of(file: text.Text) -> Any:
    libsbml = library()
    # The text is decoded already, so whatever encoding it declares no longer holds.
    content = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", file.content)
    _require_sound_xml(file.name, content)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{content}')
    if document.getLevel() == 1:
        raise FileError(f"{file.name} is of SBML's Level 1. Convert it to Level 2 or 3.")
    _refuse_packages(file.name, document)
    for error in map(document.getError, range(document.getNumErrors())):
        is_harmless = any(error.getErrorId() in numbers for numbers in _HARMLESS)
        is_harmless |= bool(_ABOUT_DRAWINGS.search(error.getMessage()))
        is_error = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if is_error and not is_harmless and error.getPackage() in ("", "core"):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise FileError(
                f"{file.name}, line {error.getLine()}: this is not valid SBML "
                f"({error.getShortMessage()}). {detail} Mend it, or export the model again."
            )
    if document.getModel() is None:
        raise FileError(f"{file.name} holds no model. Export it again.")
    return document


def _refuse_packages(name: str, document: Any) -> None:
    known = (document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins()))
    unknown = map(document.getUnknownPackageURI, range(document.getNumUnknownPackages()))
    for package in (*known, *unknown):
        if package not in _CORE_PACKAGES and document.getPackageRequired(package):
            remedy = "Flatten" if package == "comp" else "Export"
            raise FileError(
                f"{name} requires the SBML package `{package}`, which changes what its mathematics "
                f"means. {remedy} the model to the core of SBML."
            )
