"""What acts at t = 0 only briefly, and yet acts for ever while rest is sought."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from edfem._model.model import Model
from edfem._numerics.system.interface import NodalTerms
from edfem._simulation.forcing import CaseForcing

_EARLY = 0.05  # of the run: what has faded by then is a stimulus, and no part of rest
_STRETCHES = 20  # a train of pulses shows its first gap within so many


def brief_at_rest(model: Model, terms: NodalTerms, forcing: CaseForcing) -> Iterator[str]:
    """The keys of such processes. The terms must be at the resting state."""
    schedule, spec, end = model.schedule, model.tissue.spec, model.tissue.spec.time.end
    before, now = schedule.switched_on(-1e-300), schedule.switched_on(0.0)
    keys = {*now, *(signal.key for signal in schedule.signals)}
    lasting = [p for p in model.processes if p.key in keys and not spec.tables[p.key].is_stimulus]
    names = {process.key: process.prefix for process in lasting}
    states = [field.name for process in lasting for field in process.fields()]
    if not names:
        return

    def activity(time: float) -> dict[str, float]:
        """The size of each flux, and of what each gate or state heads for."""
        forcing.enter(time, time)
        seen, drains, nodes = terms.look(), terms.drains(), model.system.nodes
        sizes = {name: abs(seen[name]) for name in terms.laws.fluxes}
        for name in states:
            value = seen[name][: nodes.owned]
            falls = np.sign(value) * drains[:, model.system.columns[name]] * _EARLY * end
            sizes[name] = abs(seen.get(f"steady {name}", np.maximum(abs(value) - falls, 0)))
        return {name: nodes.largest(float(size.max(initial=0))) for name, size in sizes.items()}

    stretches = islice(schedule.segments(0.0, _EARLY * end), _STRETCHES)
    times = [*(sum(stretch) / 2 for stretch in stretches), _EARLY * end]
    first, *later = map(activity, [0.0, *times])
    forcing.switch_off()
    for key, start in names.items():
        own = [name for name in first if name.startswith(start)]
        has_faded = any(then[name] < first[name] / 2 for then in later for name in own)
        # A window says by its start what is meant. Of a formula, only its course tells.
        if (now[key] and not before[key]) if key in now else has_faded:
            yield key
