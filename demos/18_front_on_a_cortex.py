"""A minute of spreading depression from the occipital pole of a human hemisphere.

The surface is FreeSurfer's fsaverage5, which comes with `pip install nilearn`. Its triangles are
3 mm wide, and the mesh follows the front by itself. Run it with `mpiexec -n 2`.
"""

import sys
from importlib.resources import files

from mpi4py import MPI

import matplotlib.pyplot as plt
import nibabel
import numpy as np
from matplotlib.collections import PolyCollection

import edfem

end = 5 if "--quick" in sys.argv else 60
surface = files("nilearn") / "datasets/data/fsaverage5/pial_left.gii.gz"
vertices = nibabel.load(surface).agg_data()[0]
pole = vertices[vertices[:, 1].argmin()]
squared = " + ".join(f"({axis} - {at}*mm)**2" for axis, at in zip("xyz", pole, strict=True))
trigger = f"5*S/m**2 * exp(-({squared}) / (60*um)**2)"
case = edfem.read_case("ellingsrud2021").replace(
    {
        "title": "A front on a human cortex",
        "mesh": {"file": str(surface), "adapt": True},
        "cells.neuron.mechanisms.trigger.parameters.g": trigger,
        "time.end": f"{end} s",
        "output": {"every": "20 s", "fine": True},
    }
)
result = edfem.simulate(case, "results/cortex", overwrite=True, progress=True)
if MPI.COMM_WORLD.rank:
    sys.exit()
print(
    f"up to {result.summary['most_nodes']:,} nodes, in {result.summary['timings']['solve']:.0f} s"
)

fine = result.fine()
points = np.column_stack([fine.x, fine.y, fine.z]) / 1000
cells, potassium = fine.cells.values, fine["ecs.K"].values

towards = np.array([-0.5, -1, 0.1]) / np.linalg.norm([-0.5, -1, 0.1])
right = np.cross([0, 0, 1], towards) / np.hypot(*towards[:2])
corners = ((points - pole) @ np.array([right, np.cross(towards, right), towards]).T)[cells]
order = corners[..., 2].mean(axis=1).argsort()
corners, levels = corners[order], potassium[cells[order]].mean(axis=1)
normals = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
light = 0.35 + 0.65 * abs(normals @ [-0.35, 0.45, 0.82]) / np.linalg.norm(normals, axis=1)
scale = plt.cm.ScalarMappable(plt.Normalize(0, 90), "OrRd")
colours = scale.to_rgba(levels)[:, :3] * light[:, None]

figure, panels = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
front = corners[abs(levels - 30) < 15].mean(axis=1)
front = front[np.argmax(front[:, 2])]
views = {
    "A left hemisphere, from behind": ((corners.min((0, 1)) + corners.max((0, 1))) / 2, 62, 20, 0),
    f"The occipital pole after {end} s": ((0, 0), 8, 2, 0),
    "The mesh at the front": (front, 0.8, 0.2, 0.3),
}
for panel, (title, (centre, half, bar, lines)) in zip(panels, views.items(), strict=True):
    edges = {"edgecolors": (0, 0, 0, 0.6), "linewidths": lines} if lines else {"edgecolors": "face"}
    panel.add_collection(
        PolyCollection(corners[..., :2], facecolors=colours, **{"linewidths": 0.2} | edges)
    )
    x, y = centre[0] - half, centre[1] - half
    panel.set(xlim=(x, x + 2 * half), ylim=(y, y + 2 * half), aspect=1, title=title)
    panel.plot([x, x + bar], [y - 0.06 * half] * 2, "k", clip_on=False)
    panel.text(x + bar + 0.04 * half, y - 0.06 * half, f"{bar:g} mm", va="center")
    panel.axis("off")
figure.colorbar(scale, ax=panels, label="extracellular K⁺ (mM)", shrink=0.8)
figure.savefig(result.path / "cortex.png", dpi=110)
print(result.path / "cortex.png")
