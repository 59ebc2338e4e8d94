"""Models that are made of others, by SBML's package `comp`."""

from pathlib import Path
from typing import Any

from ..files import text
from .documents import SBML, document_of, library
from .faults import Faults

_MOST_DEPTH = 50
"""Submodels that are nested deeper than this are taken to hold themselves."""
_MOST_ELEMENTS = 100_000
"""Submodels can double at each level, so a small file could fill any memory."""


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
