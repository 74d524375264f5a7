"""Surfaces of triangles in 3D, and the files that hold them."""

from pathlib import Path

import meshio
import nibabel
import numpy as np
from scipy.spatial import ConvexHull


def sphere(radius, count):
    """Points on a Fibonacci spiral."""
    z, angle = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    return radius * points, ConvexHull(points).simplices


def pleated(length, width, columns, rows, run, degrees):
    """A sheet that is folded after every `run` of columns. With no angle it is flat."""
    signs = 1 - 2 * (np.arange(columns) // run % 2)
    step = length / columns * np.exp(1j * np.radians(degrees) * signs)
    path = np.append(0, step.cumsum()).repeat(rows + 1)
    points = np.column_stack(
        [path.real, np.tile(np.linspace(0, width, rows + 1), columns + 1), path.imag]
    )
    first = np.arange(len(points)).reshape(-1, rows + 1)[:-1, :-1].reshape(-1, 1)
    return points, np.vstack([first + [0, rows + 1, rows + 2], first + [0, rows + 2, 1]])


def written(name, points, triangles, **info):
    """The table [mesh] for a new file, whose name gives its format. The points are in um."""
    path = Path(name).absolute()
    if ".gii" in name:
        arrays = (points.astype("f4") / 1000, "pointset"), (triangles.astype("i4"), "triangle")
        nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*a) for a in arrays]).to_filename(
            path
        )
    elif name.startswith("lh."):
        nibabel.freesurfer.write_geometry(path, points / 1000, triangles, volume_info=info or None)
    else:
        meshio.write(path, meshio.Mesh(points, [("triangle", triangles.astype("i4"))]))
        return {"file": path, "unit": "um"}
    return {"file": path}
