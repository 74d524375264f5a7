"""A network in NEURON and the tissue feel each other."""

import numpy as np
import pytest
from networks import balls
from networks.cells import AREA, cell, dendrite, tissue

import edfem
from support import F, doubtful, refusal


def small(side, end, charged=True, **changes):
    """A cube that lies within the soma's ball, and so is well mixed."""
    return tissue([side] * 3, [1] * 3, end, charged, **changes)


def in_neuron_alone(h, soma, side, end):
    """K+ outside, at the outputs."""
    soma.insert("shell")
    soma(0.5).shell.depth = 0.2 * side**3 / AREA
    levels = h.Vector().record(soma(0.5)._ref_ko, np.float64(end / 10))
    h.init()
    h.ParallelContext().psolve(end + 0.05)
    return np.array(levels)


@pytest.mark.parametrize("has_inside", [False, True], ids=["alone", "inside"])
@pytest.mark.parametrize("is_variable", [False, True], ids=["fixed", "variable"])
@pytest.mark.parametrize("charged", [False, True], ids=["neutral", "charged"])
def test_a_cell_in_a_small_volume_agrees_with_its_own_accumulation(
    h, charged, is_variable, has_inside
):
    h.cvode_active(is_variable)
    own = cell(h, [10, 10, 10], 0.15)
    if has_inside:
        own.soma.insert("inside")
    result = edfem.NeuronLink(small(20, 300, charged)).run()
    spikes = len(own.spikes)
    expected = in_neuron_alone(h, own.soma, 20, 300)
    assert expected[-1] > 2 * expected[0] and len(own.spikes) > 10
    assert result.mean("ecs.K").values == pytest.approx(expected, rel=0.01)
    assert abs(spikes - len(own.spikes)) <= 1


def test_the_potassium_that_leaves_the_cell_is_in_the_tissue(h):
    own = cell(h, [10, 10, 10], 0.15)
    own.soma.insert("inside")
    with edfem.NeuronLink(small(20, 50)) as link:
        gained = 0.2 * 20**3 * (link.run().mean("ecs.K")[-1].item() - 2.5)
        assert gained == pytest.approx((54.4 - own.soma.ki) * own.soma(0.5).volume(), rel=1e-7)
        assert own.soma.ko == pytest.approx(2.5 + gained / (0.2 * 20**3))


def test_other_valences_need_a_new_link(h):
    own = cell(h, [10, 10, 10], 0.15)
    with edfem.NeuronLink(small(20, 5, charged=False)) as link:
        link.simulation.reset({"ions.X": {"valence": 0, "immobile": True}, "ecs.initial.X": "1 mM"})
        assert own and "make a new NeuronLink" in refusal(link.run)


def test_a_constant_source_meets_its_closed_form(h):
    own = cell(h, [0, 0, 0], mechanism="drip")
    case = balls.dyed([60] * 3, [24] * 3, 0.15, 2.5, grading={"towards": ["0 um"] * 3, "ratio": 3})
    data = case.to_dict()
    changes = {"ions": {"K": data["ions"]["dye"]}, "ecs.initial": {"K": "2.5 mM"}}
    h.celsius, h.dt = 26.85, 0.5
    link = edfem.NeuronLink(case.replace(changes))
    assert repr(link).endswith("1 segments, matching k with K; the case has no ca")
    link.run()
    rise = balls.felt(8 * 1e-4 * AREA, 0.15, 10, 10, 0)
    assert own.soma.ko - 2.5 == pytest.approx(rise, rel=0.015)
    assert own.soma.ek == pytest.approx(-77 + h.nernst(2.5, own.soma.ko, 1))
    link.close()
    assert (own.soma.ko, own.soma.ek) == (2.5, -77)


@pytest.mark.parametrize("valence", [0, 2])
def test_a_divalent_ion(h, valence):
    own = cell(h, [10, 10, 10], mechanism="drip")
    changes = {"ions__Ca": {"valence": valence, "diffusivity": "8e-10 m^2/s"}}
    link = edfem.NeuronLink(small(20, 100, ecs__initial__Ca="2 mM", **changes))
    link.run()
    assert own.soma.cao == pytest.approx(2 - 1e9 * 1e-4 * AREA * 0.1 / (2 * F * 0.2 * 20**3))


def branched(h):
    own = cell(h, [100, 60, 60], 0.3)
    own.tree = [
        dendrite(h, own.soma(1), [110, 60, 60], [200, 60, 60]),
        dendrite(h, own.soma(0), [90, 60, 60], [10, 60, 100], 3, at=1),
    ]
    own.tree.append(dendrite(h, own.tree[0](0.5), [155, 60, 60], [155, 110, 60], 2))
    own.tree.append(dendrite(h, own.tree[0](1), [200, 60, 60], [210, 20, 60], 2))
    own.synapse, own.train = h.ExpSyn(own.tree[0](0.9)), h.NetStim()
    own.train.start, own.train.number = 1, 1
    own.connection = h.NetCon(own.train, own.synapse, 0, 0, 0.01)
    return own


@doubtful
@pytest.mark.parametrize("is_variable", [False, True])
def test_the_potential_is_that_of_all_membrane_currents(h, is_variable):
    """Against sites that get NEURON's own sums of them, less the electrode's current."""
    own, case = branched(h), tissue([220, 120, 120], [11, 6, 6], 2.5)
    h.cvode.use_fast_imem(True)
    h.cvode.atol(1e-8)
    h.cvode_active(is_variable)
    link = edfem.NeuronLink(case)
    h.init()
    for time in (2.499 if is_variable else 2.475, 2.5):
        h.ParallelContext().psolve(time + 1e-9 * (not is_variable))
        link.exchange()
    found = link.result().fields["ecs.potential.volume_conductor"][-1].values
    segments = [segment for section in h.allsec() for segment in section]
    currents = np.array([s.i_membrane_ - 0.3 * (s.sec == own.soma) for s in segments])
    ends = {s: np.array([[s.x3d(i), s.y3d(i), s.z3d(i)] for i in (0, 1)]) for s in h.allsec()}
    along = [abs(s.sec.orientation() - s.x) for s in segments]
    centres = [[1 - x, x] @ ends[s.sec] for x, s in zip(along, segments, strict=True)]
    with edfem.Simulation(case) as simulation:
        sites = simulation.add_sites(centres, [(s.area() / (4 * np.pi)) ** 0.5 for s in segments])
        sites.inject(capacitive=currents)
        simulation.advance_to("2.5 ms")
        expected = simulation.result().fields["ecs.potential.volume_conductor"][-1].values
    h.cvode.use_fast_imem(False)
    assert found == pytest.approx(
        expected, abs=(0.02 if is_variable else 0.005) * abs(expected).max()
    )


@pytest.mark.parametrize("carrier", [None, "Cl"])
def test_what_no_ion_carries_is_counted(h, carrier):
    """An electrode charges a cell whose only current is a leak."""
    own = cell(h, [10, 10, 10], 0.1, "pas")
    own.soma.insert("k_ion")
    case = small(20, 20, sources__network={"type": "sites", "carrier": carrier})
    result = edfem.NeuronLink(case).run()
    stored = 1e-8 * AREA * (own.soma.v + 65)  # nC
    charges = result.summary["sites"]["charge_nC"]
    assert [charges["capacitive"], -charges["nonspecific"]] == pytest.approx([stored] * 2)
    gained = 1e-9 * F * 0.2 * 20**3 * (result.mean("ecs.Cl")[-1].item() - 142.5)
    assert gained == pytest.approx(stored * bool(carrier), abs=1e-3 * stored)


def test_a_loop_of_ones_own_and_a_second_run(h):
    own = cell(h, [10, 10, 10], 0.15)
    link = edfem.NeuronLink(small(20, 40, False), output="out")
    first = link.run().mean("ecs.K").values
    h.finitialize(-65)
    assert (own.soma.ko, own.soma.ek) == pytest.approx((2.5, h.nernst(54.4, 2.5, 1)))
    while h.t < 39.99:
        h.continuerun(h.t + 0.25)
        link.exchange()
    assert link.result().mean("ecs.K").values == pytest.approx(first, rel=0.01)
    h.continuerun(41)
    assert "time.end: it is 0.04 s" in refusal(link.exchange)
    h.finitialize(-65)
    for time in (20, 40):
        h.continuerun(time)
        link.exchange()
    with pytest.warns(edfem.ModelWarning, match="exchange: .* times as often"):
        link.result()


@pytest.mark.parametrize("is_variable", [False, True])
def test_a_quiet_cell_needs_few_exchanges_and_feels_a_late_puff_at_once(h, is_variable):
    own = cell(h, [100, 100, 100])
    h.cvode_active(is_variable)
    puff = {"type": "constant", "ions": {"K": 1}, "flux": "200 mM/s", "during": ["0.9 s", "0.91 s"]}
    result = edfem.NeuronLink(small(200, 1000, False, sources__puff=puff)).run()
    first, levels = own.spikes[0], h.Vector([2.5, 2.5, 12.5, 12.5])
    assert result.summary["sites"]["exchanges"] < 300
    h.ion_style("k_ion", 1, 2, 1, 1, 0, sec=own.soma)
    levels.play(own.soma(0.5)._ref_ko, times := h.Vector([0, 900, 910, 1000]), True)
    h.init()
    h.continuerun(times[-1])
    assert first == pytest.approx(own.spikes[0], abs=0.2)


def test_some_sections_elsewhere(h):
    cells = [cell(h, [x, -90, -90], 0.15) for x in (-90, 500)]
    case = small(20, 10)
    assert "cells span x from -90 to 500 um" in refusal(edfem.NeuronLink, case)
    link = edfem.NeuronLink(case, [cells[0].soma], origin=[-100] * 3)
    link.run()
    assert cells[0].soma.ko > cells[1].soma.ko == 2.5


def test_starts_that_differ_are_warned_of(h):
    own = cell(h, [10, 10, 10])
    link = edfem.NeuronLink(small(20, 1, temperature="310 K", ecs__initial__K="3 mM"))
    with pytest.warns(edfem.ModelWarning) as caught:
        link.run()
    assert [str(warning.message).partition(",")[0][:62] for warning in caught] == [
        "temperature: the case has 36.9 degC",
        "ecs.initial.K: the tissue starts at 3 mM and NEURON at 2.5. Th",
    ]
    assert own.soma.ek == pytest.approx(h.nernst(54.4, own.soma.ko, 1))


def test_what_is_refused_at_once(h):
    case = small(20, 1)
    assert "there are none" in refusal(edfem.NeuronLink, case)
    own = cell(h, [10, 10, 10])
    assert "sections: give a list" in refusal(edfem.NeuronLink, case, [own.soma(0.5)])
    assert "origin: give three" in refusal(edfem.NeuronLink, case, origin=[1, 2])
    assert "give a 3D mesh" in refusal(edfem.NeuronLink, tissue([20], [1], 1))
    assert "none is named like" in refusal(edfem.NeuronLink, balls.dyed([20] * 3, [1] * 3))
    assert "ions.K.valence: it is 2" in refusal(edfem.NeuronLink, small(20, 1, ions__K__valence=2))
    own.soma.insert("shell")
    assert "a mechanism in soma writes ko" in refusal(edfem.NeuronLink, case)
    own.axon = h.Section(name="axon")
    assert "axon has no position" in refusal(edfem.NeuronLink, case)


def test_what_is_refused_on_the_way(h):
    own = cell(h, [10, 10, 10])
    link = edfem.NeuronLink(small(20, 1))
    assert "call h.finitialize" in refusal(link.exchange)
    h.init()
    own.soma.ko = 4
    assert "something else writes ko" in refusal(link.exchange)
    own.soma.ko = 2.5
    h.ParallelContext().nthread(2)
    assert "several threads" in refusal(link.run)
    h.ParallelContext().nthread(1)
    h.cvode_active(True)
    h.cvode.use_local_dt(True)
    assert "use_local_dt(0)" in refusal(link.run)
    h.cvode_active(False)
    own.soma.nseg = 3
    assert "once the cells are complete" in refusal(link.run)
