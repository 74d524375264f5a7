"""Fisher's equation for a population, beside the food that it eats, which does not move.

Run as a script, with the assembly and the linear solver, it prints the front's speed.
"""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np

from edfem._numerics.form.plain import PlainAssembly
from edfem._numerics.kernels.assembly import FastAssembly
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._numerics.kernels.nodewise import CompiledNodewise
from edfem._numerics.kernels.printing import PrintedLaws
from edfem._numerics.lawset import Balance, LawSet, Solved, Total
from edfem._numerics.mesh.domain import Domain
from edfem._numerics.mesh.space import Space
from edfem._numerics.system.interface import Settings
from edfem._numerics.system.system import System
from edfem._numerics.system.variables import Variables
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import StepperState
from edfem._numerics.time.stepper import Stepper

D, GROWTH = 2.0, 3.0
# Ablowitz and Zeppetella's travelling wave.
SPEED, WIDTH = 5 * np.sqrt(D * GROWTH / 6), np.sqrt(6 * D / GROWTH)
FIELDS = [Solved("food", "1", 1.0), Solved("people", "1", 1.0)]


def laws(symbols, state):
    u = state["people"]
    births = symbols.constant(GROWTH) * u * (1 - u)
    flux = -symbols.carry("land") * symbols.gradient(u)
    return LawSet({"people": Balance(source=births, flux=flux), "food": Balance(source=-births)})


def run(assembly, linear, comm=MPI.COMM_SELF):
    """The front's speed, the error of people plus food, and the linear solver's name."""
    corners, cell = [[0, 0], [60, 1]], dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(comm, corners, [300, 3], cell)
    space = Space(Domain(mesh, 1.0), comm)
    people = (1 + np.exp((space.x[:, 0] - 20) / WIDTH)) ** -2.0
    system = System(
        space,
        FIELDS,
        laws,
        media={"land": lambda: np.broadcast_to(D * np.eye(2), (*space.cells.shape, 2, 2))},
        start=np.column_stack([5 + 0 * people, people]),
        variables=Variables.one_each(FIELDS, space.nodes.local),
        totals=[Total("biomass", ("food", "people"), "biomass")],
    )
    values, end = {}, 2.0
    terms = CompiledNodalTerms(system, PrintedLaws(system, values), values)
    equations = (PlainAssembly if assembly == "plain" else FastAssembly)(terms)
    settings = Settings(
        end, tolerance=1e-6, linear=linear, method="split" if assembly == "split" else "coupled"
    )
    forcing, nodewise = Forcing(system.controls), lambda: CompiledNodewise(terms, equations)
    with Stepper(equations, settings, forcing, StepperState(), nodewise) as stepper:
        stepper.start(np.array([end]))
        stepper.advance_to(end)
        error = stepper.imbalance()[0] / (5 * space.whole_volume)
        speed = space.integral(terms.look()["people"] - people) / stepper.time
        return speed, abs(error), stepper.description()["linear"]


if __name__ == "__main__":
    found = run(*sys.argv[1:], MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(*found)
