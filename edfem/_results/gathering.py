"""Gather the quantities that each process derives from a result."""

from edfem._model.custom import derived as custom
from edfem._model.membranes import derived as membranes
from edfem._model.tissue.quantities import Quantities, Saved
from edfem._model.transport import derived as transport
from edfem._model.water import derived as water


def quantities_in(reader: Saved) -> Quantities:
    quantities = Quantities(reader)
    for process in (membranes, transport, water, custom):
        process.derive(quantities)
    return quantities
