"""The DSO's DistFlow model against pandapower's AC power flow."""

import numpy as np
import pytest

from commonwatt.core.grid.distflow import SIDES, DistFlow
from commonwatt.core.grid.distflow_tree import radial_tree
from tests.communities.judge import judge
from tests.communities.made import congested_day

DRAW_KW = np.array([[2500.0, 1000, 500, -3000, -2000, 800, 300], [0, 0, 0, 900, 0, 1500, 100]])
DRAW_KVAR = np.array([[300.0, 0, 0, 400, 0, 200, 100], [0, -500, 0, 0, 0, 600, 0]])


def modelled(folder, **network):
    day, grid = congested_day(folder, **network)
    return day.case, DistFlow(radial_tree(grid), grid.settings)


@pytest.mark.parametrize("network", [{}, {"transformers": 2}, {"tap_side": "lv"}])
def test_voltages_and_currents_match_at_any_tap(tmp_path, network):
    case, model = modelled(tmp_path, **network)
    taps, tree = np.array([[-3, 2]]), model.tree
    state, right = (
        model.solve(DRAW_KW, DRAW_KVAR, taps),
        judge(case, DRAW_KW, DRAW_KVAR, model.named(taps)),
    )
    percent = 100 * model.loading(state)
    assert pytest.approx(right.member_v_pu, abs=2e-5) == state.v_pu[tree.member_node].T
    assert percent[~tree.transformer].max(axis=0) == pytest.approx(right.line_percent, abs=0.02)
    assert percent[tree.transformer].max(axis=0) == pytest.approx(
        right.transformer_percent, abs=0.02
    )


def test_shadow_prices_are_what_one_more_kw_or_kvar_does(tmp_path):
    case, model = modelled(tmp_path)
    taps, steps = np.array([[-2]]), np.vstack([np.zeros(7), np.eye(7), 1j * np.eye(7)])
    moved = DRAW_KW[0] + steps.real, DRAW_KVAR[0] + steps.imag
    right = judge(case, *moved, {"T1": [-2] * len(steps)})
    state = model.solve(DRAW_KW[:1], DRAW_KVAR[:1], taps)
    excesses = right.v_max_pu, -right.v_min_pu, right.line_percent / 1000
    for side, excess in enumerate(excesses):
        prices = model.shadow_prices(state, side, model.excess(state)[side].argmax())[0]
        change = excess[1:] - excess[0]
        found = np.append(prices.real, prices.imag)
        assert found == pytest.approx(change, abs=0.01 * np.abs(change).max()), SIDES[side]


def test_a_tap_moves_only_as_far_as_a_violation_needs(tmp_path):
    case, model = modelled(tmp_path)
    draw_kw = np.zeros((2, 7))
    draw_kw[:, 0] = 500, 4500
    resting = model.resting_taps(2)
    taps = model.best_taps(model.solve(draw_kw, 0 * draw_kw, resting), resting, 0.0)
    lowest = [judge(case, draw_kw, 0 * draw_kw, model.named(taps + n)).v_min_pu[1] for n in (0, 1)]
    assert taps[0, 0] == 0
    assert lowest[0] >= 0.95 > lowest[1]


def test_a_loop_has_no_tree(tmp_path):
    assert radial_tree(congested_day(tmp_path, loop=True)[1]) is None
