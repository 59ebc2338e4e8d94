"""From an SBML file to a `Network`."""

import dataclasses
import hashlib
import warnings
from typing import Any

from ..base import checks
from ..files import text
from ..files.archive import FileError
from .composition import flatten
from .conventions import read_under
from .description import CONVENTIONS
from .documents import SBML, document_of, library
from .exactness import with_exact_arithmetic
from .faults import Faults
from .formulas import TooLarge
from .network import Network
from .propensities import with_propensities
from .vectors import in_order_of_form

_MOST_REACTIONS = 5000
"""And as many species. The table of their jumps then takes 100 MB."""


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
