"""The initial u of a pinned region, which nothing mends later."""

import pytest
from helpers import case

import llbloch

LAYERS = [dict(name=name, thickness="2 nm", cells=2) for name in ("first", "middle", "last")]
HOT = dict(equation="llb", Ms=5e5, A=9e-12, damping=0.1, Tc=630, atomic_moment=0.6, temperature=500)


def stack(**overrides):
    return case("macrospin", mesh=dict(layers=LAYERS), regions__middle__pinned=True, **overrides).simulation()


@pytest.mark.parametrize("own, expected", [({}, [1, 0, 0]), (dict(regions__middle__u=[0, 1, 0]), [0, 1, 0])])
def test_it_keeps_the_nodes_that_it_shares(own, expected):
    run = stack(regions__first__u=[0, 0, 1], regions__last__u=[0, 0, -1], **own)
    is_inside = abs(run.space.nodes[:, 0] - 3e-9) < 1.01e-9
    assert run.initial.dat.data_ro[is_inside].tolist() == [expected] * 3
    assert abs(run.initial.dat.data_ro[~is_inside, 2]).tolist() == [1] * 4


@pytest.mark.parametrize("keys", [dict(initial__u=[1, 1, 0]), dict(material=HOT)], ids=["llbar", "llb"])
def test_a_wrong_length_gets_a_warning(keys, recwarn):
    with pytest.warns(llbloch.AccuracyWarning, match="regions.middle is pinned.*normalise"):
        stack(**keys, relax={})
    stack(**keys, relax={}, initial__normalise=True)
    assert not [warning for warning in recwarn if "pinned" in str(warning.message)]
