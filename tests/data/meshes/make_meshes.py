"""Write the project's Gmsh meshes. Needs the `gmsh` package; the tests themselves do not."""

from contextlib import contextmanager
from math import pi
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
occ = gmsh.model.occ


@contextmanager
def model():
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def save(path, version=4.1, binary=True):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))


def group(dimension, name, number, where):
    """A physical group of the entities whose centre of mass passes a test."""
    entities = [
        t for _, t in occ.getEntities(dimension) if where(*occ.getCenterOfMass(dimension, t))
    ]
    gmsh.model.addPhysicalGroup(dimension, entities, number, name)


def awkward_groups():
    """A 100 x 40 x 20 um box in two halves, with groups that readers get wrong, saved five ways."""
    with model():
        occ.fragment(
            [(3, occ.addBox(0, 0, 0, 30, 40, 20))], [(3, occ.addBox(30, 0, 0, 70, 40, 20))]
        )
        occ.synchronize()
        outer = gmsh.model.getBoundary(occ.getEntities(3), oriented=True)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in outer], 1)  # some are reversed
        gmsh.model.addPhysicalGroup(3, [1], 1)
        gmsh.model.addPhysicalGroup(3, [1, 2], 5)  # a second group, with no name
        for dimension in (2, 3):
            gmsh.model.setPhysicalName(dimension, 1, "same")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 30)
        gmsh.model.mesh.generate(3)
        save(HERE / "groups_2.2.msh", 2.2)
        save(HERE / "groups_4.1.msh")
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        save(HERE / "groups_4.1_all.msh", binary=False)
        gmsh.option.setNumber("Mesh.SaveAll", 0)
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        gmsh.model.mesh.partition(3)
        save(HERE / "groups_2.2_parts.msh", 2.2, binary=False)
        save(HERE / "groups_4.1_parts.msh")


def graded(dimension, size):
    """Cells of this size within 80 um of the origin, and growing outside."""
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(
        lambda _, tag, x, y, z, old: size * max(1, (x * x + y * y + z * z) ** 0.5 / 80)
    )
    gmsh.model.mesh.generate(dimension)


def sector(name, dimension, size):
    """A narrow sector of a disc or a ball of radius 300 um, along the x axis."""
    with model():
        if dimension == 2:
            disc, wedge = occ.addDisk(0, 0, 0, 300, 300), occ.addRectangle(0, 0, 0, 400, 400)
            shape = occ.intersect([(2, disc)], [(2, wedge)])[0]
            half = occ.addRectangle(0, 0, 0, 400, 400)
            occ.rotate([(2, half)], 0, 0, 0, 0, 0, 1, pi / 12)
            occ.cut(shape, [(2, half)])
        else:
            wedge, above = (
                occ.addSphere(0, 0, 0, 300, -1, 0, pi / 2, pi / 10),
                occ.addBox(-99, -99, 0, 600, 600, 400),
            )
            occ.rotate([(3, above)], 0, 0, 0, 0, 1, 0, -pi / 10)
            occ.cut([(3, wedge)], [(3, above)])
        occ.synchronize()
        group(dimension, "tissue", 1, lambda *_: True)
        graded(dimension, size)
        save(HERE / name)


def two_layers(dimension, recombine, files):
    """A 100 um square or cube, in two layers along x. Each cell is in two groups."""
    with model():
        add = occ.addRectangle if dimension == 2 else occ.addBox
        rest = (100,) * (dimension - 1)
        parts = [(dimension, add(0, 0, 0, 40, *rest)), (dimension, add(40, 0, 0, 60, *rest))]
        occ.fragment(parts[:1], parts[1:])
        occ.synchronize()
        group(dimension, "upper", 1, lambda x, y, z: x < 40)
        group(dimension, "lower", 2, lambda x, y, z: x > 40)
        group(dimension, "all", 3, lambda *_: True)
        group(dimension - 1, "surface", 7, lambda x, y, z: x < 1e-6)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 20 if dimension == 2 else 100)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", recombine * (dimension - 1))
        gmsh.model.mesh.generate(dimension)
        for name, options in files.items():
            save(HERE / name, *options)


def slice_of_cortex():
    with model():
        layers = [(0, 150), (150, 150), (300, 100)]
        parts = [(2, occ.addRectangle(0, y, 0, 600, height)) for y, height in layers]
        occ.fragment(parts[:1], parts[1:])
        occ.synchronize()
        for number, (name, (y, height)) in enumerate(
            zip(("deep", "granular", "upper"), layers, strict=True)
        ):
            group(2, name, number + 1, lambda x, cy, z, y=y, height=height: y < cy < y + height)
        group(1, "pia", 4, lambda x, y, z: y > 399)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 13)
        gmsh.model.mesh.generate(2)
        save(ROOT / "demos/data/slice.msh")


def octant():
    with model():
        occ.addSphere(0, 0, 0, 300, -1, 0, pi / 2, pi / 2)
        occ.synchronize()
        group(3, "tissue", 1, lambda *_: True)
        graded(3, 7.5)
        save(ROOT / "benchmarks/data/octant.msh")


sector("disc_coarse.msh", 2, 8)
sector("disc_fine.msh", 2, 4)
sector("ball_coarse.msh", 3, 8)
sector("ball_fine.msh", 3, 4)
formats = {
    f"triangles_{version}_{'binary' if binary else 'text'}.msh": (version, binary)
    for version in (2.2, 4.1)
    for binary in (False, True)
}
two_layers(2, False, formats)
two_layers(2, True, {"quadrilaterals.msh": ()})
two_layers(3, False, {"tetrahedra.msh": ()})
two_layers(3, True, {"hexahedra.msh": ()})
awkward_groups()
slice_of_cortex()
octant()
