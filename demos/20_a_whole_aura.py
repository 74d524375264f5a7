"""Spreading depression over a whole hemisphere, from the occipital pole, by `edfem.spread`.

The surface is FreeSurfer's fsaverage5, which comes with `pip install nilearn`.
"""

import sys
from importlib.resources import files

import matplotlib.pyplot as plt
import nibabel
import numpy as np
from matplotlib.collections import PolyCollection
from scipy.spatial import KDTree

import edfem

minutes = 6 if "--quick" in sys.argv else 46
surface = files("nilearn") / "datasets/data/fsaverage5/pial_left.gii.gz"
vertices, triangles = nibabel.load(surface).agg_data()
pole = vertices[vertices[:, 1].argmin()]
squared = " + ".join(f"({axis} - {at}*mm)**2" for axis, at in zip("xyz", pole, strict=True))
trigger = f"5*S/m**2 * exp(-({squared}) / (60*um)**2)"
case = edfem.read_case("ellingsrud2021").replace(
    {
        "title": "A whole aura",
        "mesh": {"file": str(surface)},
        "cells.neuron.mechanisms.trigger.parameters.g": trigger,
        "regions.hand area": {"centre": ["-38 mm", "-22 mm", "58 mm"], "radius": "8 mm"},
        "time.end": f"{minutes} min",
        "output": {"every": "1 min"},
    }
)
result = edfem.spread(case, "ecs.K > 10 mM", "results/aura", overwrite=True, progress=True)
print(result.arrivals.to_dataframe())

front = result.front("ecs.K", "10 mM")
nodes = KDTree(np.column_stack([front.x, front.y, front.z])).query(1000 * vertices)[1]
arrival = front.arrival.values[nodes][triangles].mean(axis=1) / 60
shades = plt.get_cmap("Spectral").with_extremes(bad="0.8").resampled(9)
scale = plt.cm.ScalarMappable(plt.Normalize(0, 45), shades)

figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for panel, side, title in zip(panels, (-1, 1), ("From the side", "From the midline"), strict=True):
    corners = (vertices[:, [1, 2, 0]] * [side, 1, side])[triangles]
    normals = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
    light = 0.45 + 0.55 * abs(normals @ [-0.25, 0.35, 0.9]) / np.linalg.norm(normals, axis=1)
    colours, order = (
        scale.to_rgba(arrival)[:, :3] * light[:, None],
        corners[..., 2].mean(1).argsort(),
    )
    panel.add_collection(
        PolyCollection(corners[order, :, :2], color=colours[order], linewidths=0.2)
    )
    panel.plot(side * pole[1], pole[2], "k*", markersize=12)
    panel.set(aspect=1, title=title)
    panel.axis("off")
figure.colorbar(scale, ax=panels, label="arrival of the front (min)", shrink=0.8)
figure.savefig(result.path / "aura.png", dpi=110)
print(result.path / "aura.png")
