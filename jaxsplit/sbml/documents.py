"""From a file to libsbml's document, or to one refusal that lists all that is wrong."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from ..files import text
from ..files.archive import FileError
from .formulas import TooLarge

_MOST_LISTED = 20
SBML = text.Kind((".xml", ".sbml"), 30_000_000, "Strip its notes and annotations.")
_MOST_DEPTH = 1000
_MOST_ARGUMENTS = 10_000
"""libsbml follows nested elements, and the terms of a sum, by calling itself. Past such limits
that would crash the process."""
_HARMLESS = (range(10307, 10312), range(10401, 10405), range(10801, 10805), range(99401, 99410))
_OF_PACKAGES = (99107,)
"""libsbml's numbers for mistakes in ontology terms, annotations and notes; and for a package that
it does not know, which matters only if it is used."""
_LEFT_OUT = re.compile(
    r"attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|fast|reversible|persistent"
    r"|initialValue|useValuesFromTriggerTime|exponent|scale|multiplier)' is missing",
    re.IGNORECASE,
)
"""Level 3 requires these, and simulators give them the defaults of Level 2."""
_ABOUT_DRAWINGS = re.compile(r"[Pp]ackage '?(layout|render)")
"""Editors leave mistakes in these, which libsbml counts among those of the core."""
_READABLE_PACKAGES = ("comp", "l3v2extendedmath", "layout", "render")
"""The first is flattened, the second is part of the core, and the others only draw."""


class Unreadable(ValueError):
    """Why an element cannot be used. Whoever catches it knows which element that is."""


def listed(texts: list[str]) -> str:
    """One text as it is, or several on lines of their own."""
    if len(texts) == 1:
        return texts[0]
    more = [f"And {len(texts) - _MOST_LISTED:,} more."] * (len(texts) > _MOST_LISTED)
    return "".join(f"\n- {text}" for text in texts[:_MOST_LISTED] + more)


class Faults:
    def __init__(self, name: str) -> None:
        self.name = name
        self.found: dict[str, None] = {}

    def add(self, text: str) -> None:
        self.found[text] = None

    @contextlib.contextmanager
    def within(self, element: Any, label: str) -> Iterator[None]:
        """Note why an element cannot be read, and go on after the block."""
        try:
            yield
        except (Unreadable, TooLarge, RecursionError) as error:
            is_deep = isinstance(error, RecursionError)
            cause = "its formula is nested too deeply. Simplify it." if is_deep else error
            self.add(f"line {element.getLine()}, {label}: {cause}")

    def refusal(self) -> FileError:
        count = len(self.found)
        joint = ", " if count == 1 else f" has {count:,} faults:"
        return FileError(f"{self.name}{joint}{listed(list(self.found))}")

    def require_none(self) -> None:
        if self.found:
            raise self.refusal()


def library() -> Any:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "Reading SBML needs libsbml: `pip install python-libsbml`, which is the extra `sbml`."
        ) from error
    return libsbml


def _is_known_edition(tag: str, attributes: dict[str, str]) -> bool:
    """libsbml aborts the process on any other."""
    edition = (attributes.get("level"), attributes.get("version"))
    return any(
        tag == f"{x.getURI()} sbml" and edition == (str(x.getLevel()), str(x.getVersion()))
        for x in library().SBMLNamespaces.getSupportedNamespaces()
    )


def _used_namespaces(name: str, content: str) -> set[str]:
    """Those of the elements and attributes within the model. Unsound XML is refused."""
    parser = expat.ParserCreate(namespace_separator=" ")
    used: set[str] = set()
    open_elements: list[int] = []
    """How many children each has had."""

    def refuse(cause: str) -> None:
        raise FileError(f"{name}, line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        kind = tag.rpartition(" ")[2]
        if open_elements:
            used.update(x.rpartition(" ")[0] for x in (tag, *attributes))
        if not open_elements and kind != "sbml":
            refuse(f"the file holds `<{kind}>`, and not `<sbml>`. Export the model as SBML.")
        if not open_elements and not _is_known_edition(tag, attributes):
            refuse("its `xmlns`, `level` and `version` name no edition of SBML. Export it again.")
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
    return used


def document_of(file: text.Text, faults: Faults) -> Any:
    """It has a model. What is wrong with it is added to `faults`."""
    libsbml = library()
    # The text is decoded already, so whatever encoding it declares no longer holds.
    content = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", file.content)
    used = _used_namespaces(file.name, content)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{content}')
    if document.getLevel() == 1:
        raise FileError(f"{file.name} is of SBML's Level 1. Convert it to Level 2 or 3.")
    for uri, package in _packages(document):
        if package not in _READABLE_PACKAGES and uri in used and document.getPackageRequired(uri):
            faults.add(
                f"it uses the SBML package `{package}`, which changes what its mathematics means. "
                "Export the model to the core of SBML."
            )
    for error in map(document.getError, range(document.getNumErrors())):
        is_error = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if is_error and error.getPackage() in ("", "core") and not _is_harmless(error):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            faults.add(
                f"line {error.getLine()}: this is not valid SBML ({error.getShortMessage()}). "
                f"{detail} Mend it, or export the model again."
            )
    if document.getModel() is None:
        faults.add("it holds no model. Export it again.")
        raise faults.refusal()
    return document


def _is_harmless(error: Any) -> bool:
    if any(error.getErrorId() in numbers for numbers in (*_HARMLESS, _OF_PACKAGES)):
        return True
    return bool(_ABOUT_DRAWINGS.search(error.getMessage()) or _LEFT_OUT.search(error.getMessage()))


def _packages(document: Any) -> Iterator[tuple[str, str]]:
    """The URI and the name of each that the document declares."""
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        yield plugin.getURI(), plugin.getPackageName()
    for uri in map(document.getUnknownPackageURI, range(document.getNumUnknownPackages())):
        yield uri, uri
