"""What NEURON scripts do around a run."""

import numpy as np
import pytest
from networks.cells import AREA, cell, tissue

import edfem
from support import doubtful, refusal


def small(end, **changes):
    return tissue([20] * 3, [1] * 3, end, **changes)


def potassium(result):
    """In pC."""
    return 1e3 * result.summary["sites"]["charge_nC"]["K"]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("tau", [0.5, 5])
def test_variable_steps_count_a_synapse_that_carries_an_ion(h, tau, tolerance):
    own = cell(h, [10] * 3, mechanism="pas")
    synapse, train = h.Kick(own.soma(0.5)), h.NetStim()
    synapse.tau, train.start, train.interval, train.number = tau, 7.9, 20, 3
    own.connection = h.NetCon(train, synapse, 0, 1, 0.3)
    h.cvode_active(True)
    h.cvode.atol(tolerance)
    found = potassium(edfem.NeuronLink(small(100)).run())
    assert found == pytest.approx(3 * 0.3 * tau, rel=0.01)


@pytest.mark.parametrize("is_variable", [False, True])
@pytest.mark.parametrize(("time", "step"), [(-1e10, 1e9), (-3, 0.025), (-0.225, 0.025), (0, 0.025)])
def test_an_initialisation_that_settles_the_cells_first(h, is_variable, time, step):
    own = cell(h, [10] * 3, mechanism="drip")
    link = edfem.NeuronLink(small(10))
    h.finitialize(-65)
    h.t, h.dt = time, step
    for _ in range(9):
        h.fadvance()
    h.t, h.dt = 0, 0.025
    h.cvode_active(is_variable)
    h.cvode.re_init()
    h.continuerun(10)
    link.exchange()
    assert potassium(link.result()) == pytest.approx(1e-4 * AREA * 10) and own


@pytest.mark.parametrize("is_variable", [False, True])
def test_a_jump_to_a_later_time_is_refused(h, is_variable):
    own, link = cell(h, [10] * 3), edfem.NeuronLink(small(100))
    h.cvode_active(is_variable)
    h.finitialize(-65)
    h.t = 50
    h.cvode.re_init()
    h.continuerun(51)
    assert "time has jumped" in refusal(link.exchange) and own


def test_a_procedure_of_ones_own_advances(h):
    own = cell(h, [10] * 3)
    h("steps_seen = 0\nproc advance() { fadvance()\nsteps_seen += 1 }")
    edfem.NeuronLink(small(1)).run()
    h("proc advance() { fadvance() }")
    assert h.steps_seen == 40 and own


def test_a_cable_that_has_settled_in_a_field_carries_no_current(h):
    own = cell(h, [10] * 3, mechanism="pas")
    own.soma.nseg, own.soma.e_pas, own.soma.g_pas = 3, -65, 1e-9
    for mechanism in ("k_ion", "extracellular"):
        own.soma.insert(mechanism)
    for segment in own.soma:
        segment.e_extracellular = 10 * (segment.x - 0.5)
    result = edfem.NeuronLink(small(10)).run()
    assert abs(result.fields["ecs.potential.volume_conductor"][-1]).max() < 1e-4


def test_a_second_run_has_what_was_changed(h):
    own, link = cell(h, [10] * 3, mechanism="drip"), edfem.NeuronLink(small(5))
    link.run()
    link.simulation.set({"time.end": "8 ms"})
    assert potassium(link.run()) == pytest.approx(1e-4 * AREA * 8)
    link.simulation.reset({"ecs.initial.K": "10 mM"})
    assert "has gone to another time" in refusal(link.exchange)
    h.finitialize(-65)
    assert own.soma.ko == pytest.approx(10)


def test_a_cell_that_is_made_after_the_link_is_refused(h):
    cells, link = [cell(h, [10] * 3)], edfem.NeuronLink(small(1))
    cells.append(cell(h, [10] * 3))
    assert "once the cells are complete" in refusal(link.run)


def test_cells_that_have_changed_get_their_own_values_back(h):
    first, second = (cell(h, [10] * 3, mechanism="drip") for _ in range(2))
    link = edfem.NeuronLink(small(2))
    h.finitialize(-65)
    first.soma.ek = -90
    h.continuerun(2)
    link.exchange()
    first.soma.nseg = 3
    h.delete_section(sec=second.soma)
    link.close()
    found = [(segment.ko, segment.ek) for segment in first.soma]
    assert np.array(found) == pytest.approx(np.tile([2.5, -90], (3, 1)))


def test_a_run_with_no_exchange_is_warned_of(h):
    own = cell(h, [10] * 3)
    with pytest.warns(edfem.ModelWarning, match="on to 3 ms without"), edfem.NeuronLink(small(5)):
        h.finitialize(own.soma.v)
        h.continuerun(3)


@doubtful
def test_a_step_that_is_longer_than_the_outputs(h):
    own, h.dt = cell(h, [10] * 3, mechanism="drip"), 70
    assert potassium(edfem.NeuronLink(small(140)).run()) == pytest.approx(1e-4 * AREA * 140) and own
