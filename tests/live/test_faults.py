import json
from contextlib import closing

import numpy as np
import pytest

from commonwatt.bus.messages.ledger import MONEY, Settlement
from commonwatt.files.cases import read_case
from commonwatt.ledger import results
from commonwatt.ledger.view import FILE_NAME, View
from tests.live.faults import APART, GROUPED, Ordeal
from tests.support import ROOT, commonwatt


async def survives(ordeal, folder, faults, seed):
    stored = await ordeal.run(faults, seed)
    assert ordeal.done.total() == faults
    assert ordeal.acknowledged.items() <= stored.items()
    case = read_case(folder).rows(slice(ordeal.slots))
    settlements = [
        json.loads(data) for subject, data in stored.values() if subject == Settlement.SUBJECT
    ]
    assert [s["start"] for s in settlements if s["revision"] == 0] == case.starts.tolist()
    assert len({(s["start"], s["revision"]) for s in settlements}) == len(settlements)
    for s in settlements:
        assert sum(sum(s["lines"][name]) for name in MONEY) + sum(s["accounts"].values()) == 0
    with closing(View(ordeal.state / FILE_NAME)) as view:
        lines = results.lines(view, case)
        assert view.value("SELECT sum(amount) FROM entries") == 0
    # Whatever was estimated on the way, the bills end at what the meters themselves counted.
    read = ~(lines["quality"] == 2).any(axis=1)
    assert read[np.argmax(read) :].all()
    with np.load(ordeal.state / "meters-1-of-1.npz") as meters:
        counted = meters["registers"][:, 0] - meters["registers"][:, 1]
    billed = lines["peer_buy"] + lines["grid_buy"] - lines["peer_sell"] - lines["grid_sell"]
    assert np.array_equal(billed[read].sum(axis=0), counted)
    assert "Traceback" not in (ordeal.state / "services.log").read_text()
    commonwatt("ledger", "verify", ordeal.state)
    print(
        dict(ordeal.done), f"{len(settlements) - ordeal.slots} corrections, {len(stored)} records"
    )
    return lines


async def test_every_slot_is_settled_once_through_a_few_faults(tmp_path):
    folder = ROOT / "examples" / "rural"
    await survives(Ordeal(folder, tmp_path, GROUPED, 14, pace=0.5, deadline=0.3), folder, 8, seed=1)


@pytest.mark.slow
async def test_every_slot_of_a_week_is_settled_once_through_220_faults(shared, tmp_path):
    folder = shared / "cases" / "london-55-summer"
    ordeal = Ordeal(folder, tmp_path, APART, 7 * 48, pace=1.5, deadline=0.3)
    lines = await survives(ordeal, folder, 220, seed=1)
    assert lines["peer_buy"].any(axis=1).sum() > 30
