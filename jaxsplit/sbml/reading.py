"""From an SBML file, and any that its package `comp` names, to a `Network`."""

import dataclasses
import hashlib
import warnings
from pathlib import Path
from typing import Any

from ..base import checks
from ..files import text
from ..files.archive import FileError
from .conventions import read_under
from .description import CONVENTIONS
from .documents import SBML, Faults, document_of, library
from .exactness import with_exact_arithmetic
from .formulas import TooLarge
from .network import Network
from .propensities import with_propensities
from .vectors import in_order_of_form

_MOST_DEPTH = 50
"""Submodels that are nested deeper than this are taken to hold themselves."""
_MOST_ELEMENTS = 100_000
"""Submodels can double at each level, so a small file could fill any memory."""
_MOST_REACTIONS = 5000
"""And as many species. The table of their jumps then takes 100 MB."""


def _submodels(model: Any) -> list[Any]:
    plugin = model.getPlugin("comp")
    return [] if plugin is None else list(plugin.getListOfSubmodels())


class _Census:
    """Counts the elements of a flattened model, and checks the other files that it draws on."""

    def __init__(self, faults: Faults) -> None:
        self.faults = faults
        self.documents: dict[Path, Any] = {}
        self.elements = 0

    def add(self, model: Any, document: Any, folder: Path, depth: int = 0) -> None:
        lists = (model.getListOfSpecies(), model.getListOfReactions(), model.getListOfParameters())
        self.elements += 1 + sum(map(len, lists))
        if self.elements > _MOST_ELEMENTS:
            self.faults.add(
                f"its submodels pass the limit of {_MOST_ELEMENTS:,} elements. Use fewer copies."
            )
            raise self.faults.refusal()
        for submodel in _submodels(model):
            self._add_named(submodel.getModelRef(), document, folder, depth + 1)

    def _add_named(self, name: str, document: Any, folder: Path, depth: int) -> None:
        if depth > _MOST_DEPTH:
            self.faults.add(f"the model `{name}` is a submodel of itself. Remove that submodel.")
            raise self.faults.refusal()
        plugin = document.getPlugin("comp")
        if plugin and plugin.getPrefix() != "comp":  # libsbml would crash the process.
            self.faults.add(
                f"the package `comp` has the prefix `{plugin.getPrefix()}`. Rename that `comp`."
            )
            raise self.faults.refusal()
        if not name or name == document.getModel().getId():
            self.add(document.getModel(), document, folder, depth)
        elif plugin and (definition := plugin.getModelDefinition(name)) is not None:
            self.add(definition, document, folder, depth)
        elif not plugin or (external := plugin.getExternalModelDefinition(name)) is None:
            self.faults.add(f"a submodel is of `{name}`, which the file does not define. Add it.")
        elif not (path := folder / external.getSource().removeprefix("file:")).is_file():
            self.faults.add(
                f"the submodel `{name}` lies in {external.getSource()!r}, which is no file beside "
                "this one. Put it there, or export the model flattened."
            )
        else:
            if path not in self.documents:
                own = Faults(str(path))
                self.documents[path] = document_of(text.read(path, SBML), own)
                own.require_none()
            self._add_named(external.getModelRef(), self.documents[path], path.parent, depth + 1)


def flatten(document: Any, faults: Faults) -> str | None:
    """Write the submodels of a document into its model, and return its new text, if it has any."""
    if not _submodels(document.getModel()):
        return None
    libsbml = library()
    path = Path(faults.name).expanduser().absolute()
    _Census(faults).add(document.getModel(), document, path.parent)
    faults.require_none()
    document.setLocationURI(f"file:{path}")
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    # Exports often break rules that change no meaning, and the reader checks those that do.
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = map(document.getError, range(document.getNumErrors()))
        details = (" ".join(x.getMessage().strip().splitlines()[-1].split()) for x in errors)
        faults.add(f"its submodels cannot be joined. {' '.join(details)} Mend that.")
        raise faults.refusal()
    return str(libsbml.writeSBMLToString(document))


def read_sbml(path: Any, convention: str | None = None) -> Network:
    """Read a reaction network from an SBML file of Level 2 or 3. It needs the extra `sbml`.

    Amounts become molecules. A law that is a net rate is split into its two directions, and a
    power such as `k A^2` for `2 A -> D` becomes `k A (A - 1)`; a warning says so. A damaged file
    raises `FileError`, and so does one with an element that has no exact meaning as a jump
    process. The limits are 30 MB of text, 5,000 species and 5,000 reactions.

    Args:
        path: A path, or an open file. It may be packed by gzip, xz, bzip2 or zip.
        convention: `"units"`: amounts are in the declared units. `"molecules"`: they are molecules,
            whatever unit is declared. `"counts"`: so are the starts and symbols that the file calls
            concentrations. By default it is the one that the file shows, and a file that leaves it
            open is refused.

    Returns:
        A `Network`, whose table shows the convention.

    Examples:
        >>> import jaxsplit as js
        >>> js.read_sbml(js.models.GENE_SBML).values["translation"]
        2.0

    References:
        Hucka et al., "The Systems Biology Markup Language (SBML): Language Specification for Level
        3 Version 2 Core".
    """
    if convention is not None:
        checks.choice("convention", convention, tuple(CONVENTIONS))
    libsbml = library()
    file = text.read(path, SBML)
    faults = Faults(file.name)
    document = document_of(file, faults)  # It owns the model's memory.
    content = flatten(document, faults) or file.content
    model = document.getModel()
    if max(model.getNumReactions(), model.getNumSpecies()) > _MOST_REACTIONS:
        raise FileError(
            f"{file.name} passes the limit of {_MOST_REACTIONS:,} reactions or species. Lump some "
            "of them, or use a simulator for rule-based models."
        )
    try:
        found = with_propensities(read_under(libsbml, model, convention, faults), faults)
        faults.require_none()
        found = dataclasses.replace(found, reactions=tuple(in_order_of_form(found)))
        found = with_exact_arithmetic(found)
    except TooLarge as error:
        raise FileError(f"{file.name}: {error}") from None
    found = dataclasses.replace(found, has_constraints=model.getNumConstraints() > 0)
    for note in found.notes:
        warnings.warn(f"{file.name}: {note}", stacklevel=2)
    # A checkpoint knows the network by this, so each convention has its own.
    identity = content + found.convention * (found.convention != "molecules")
    return Network(found, hashlib.sha256(identity.encode()).hexdigest(), {})
