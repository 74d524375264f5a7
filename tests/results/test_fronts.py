"""Where a result cannot give a time of arrival or of settling, it says so."""

import numpy as np
import pytest
from known_answers.judging import expecting, line, solutes

import edfem
from edfem._simulation.observers import arrivals

LOSS = {"loss": {"in": "ecs", "equation": "X ->", "forward": "1 /s"}}


def fading(start=1, **keys):
    return solutes(
        {"X": start}, 20, mesh=line(100, 4), reactions=LOSS, output__every="10 s", **keys
    )


def test_a_quantity_that_is_known_only_at_the_outputs():
    result = edfem.simulate(fading())
    assert result.front("ecs.X", 0.5).arrival.values == pytest.approx(np.log(2), rel=0.02)
    with pytest.warns(edfem.ModelWarning, match="known only at the outputs, and"):
        result.front("reactions.loss.ecs.rate", 0.5)


def test_a_record_that_has_run_out_of_room(monkeypatch):
    monkeypatch.setattr(arrivals, "_LEAST_ROOM", 5)
    monkeypatch.setattr("edfem._simulation.observers.recorder._BATCH_VALUES", 1)
    with pytest.warns(edfem.ModelWarning, match="known only at the outputs after"):
        edfem.simulate(fading()).front("ecs.X", 0.05)


def test_a_direction_that_is_in_doubt():
    result = edfem.simulate(fading("x / (100*um) * mM"))
    with pytest.warns(edfem.ModelWarning, match="say which with rising="):
        result.front("ecs.X", 0.45)
    assert result.front("ecs.X", 0.45, rising=False).arrival[0] == 0
    assert result.front("ecs.X", 0.45, rising=True).arrival[-1] == 0


@pytest.mark.parametrize("level", [0.9999, 1e-5])
def test_a_threshold_within_the_error_of_the_start_or_the_end(level):
    with pytest.warns(edfem.ModelWarning, match="the run's error decides when"):
        edfem.simulate(fading()).front("ecs.X", level)


def test_settling_is_read_from_a_trace_or_is_rough():
    case = fading(output__probes={"p": ["0 um"]})
    with pytest.warns(edfem.ModelWarning, match="settles between two outputs"):
        edfem.simulate(case).settling_time("ecs.X", "p", 0, 20)
    traced = edfem.simulate(case.replace({"output.trace": ["ecs.X"]}))
    assert traced.settling_time("ecs.X", "p", 0, 20) == pytest.approx(np.log(100), rel=0.01)


def test_converge_looks_beyond_the_probes():
    """The probe sits where nothing happens, far from a puff that the mesh does not resolve."""
    case = solutes(
        {"X": "(1 + exp(-(x / (10*um))**2)) * mM"},
        0.1,
        mesh=line(400, 20),
        output__probes={"far": ["400 um"]},
    )
    with pytest.warns(edfem.ModelWarning, match="the tissue as a whole does not"):
        edfem.converge(case)


def test_spikes_within_a_common_step():
    changes = {"mesh": {"size": ["1 mm"], "divisions": [2]}, "time.end": "0.2 s"}
    changes |= {"output": {"every": "0.1 s"}}
    current = {"type": "current", "ion": "Na", "current_density": "10 uA/cm^2", "out_of": "ecs"}
    changes["sources.pipette"] = current | {"into": "neuron", "per_area_of": "neuron"}
    case = edfem.read_case("hubel2014").replace({"sources": {}})
    changes |= {f"ions.{k}.diffusivity": "1000 um^2/s" for k in case.to_dict()["ions"]}
    case = case.replace(changes | {"ecs.tortuosity": 1.6, "cells.neuron.transport": False})
    with expecting("far from rest"):
        result = edfem.simulate(case)
    with pytest.warns(edfem.ModelWarning, match="a spike within one is missed"):
        result.front("neuron.v_m", "0 mV", rising=True)
