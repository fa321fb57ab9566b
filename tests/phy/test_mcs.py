import numpy as np
import pytest

from airpool.phy.modem import mcs, qam


@pytest.mark.parametrize("candidates", [qam.ORDERS, (6,)])
@pytest.mark.parametrize("margin_db", [0.0, 2.5])
def test_the_choice_is_that_of_the_rule_written_plainly(candidates, margin_db):
    rng = np.random.default_rng(1)
    sinr_db = np.linspace(-45, 60, 200)[:, None] + rng.normal(0, 4, (200, 9))
    usable, bits = rng.random(sinr_db.shape) < 0.6, rng.choice([16.0, 500.0, 8448.0], 200)
    usable[::50] = False
    found = mcs.supported(10 ** (sinr_db / 10), usable, bits, margin_db, candidates)
    orders = np.array(candidates)
    for row, size in enumerate(bits):
        db = sinr_db[row, usable[row]] - margin_db - 0.75 - 24 / np.sqrt(size)
        db -= 0.6 * np.clip(-db / 4, 0, 1)
        sums = [
            np.interp(db, qam.CAPACITY_GRID_DB, own).sum() for own in qam.capacities(candidates)
        ]
        carried = np.divide(sums, max(len(db), 1))
        held = np.minimum(carried, orders * (0.92 if size > 500 else 0.8))
        best = np.argmax(held * (1 - orders / 100))
        np.testing.assert_allclose(found.carried[:, row], carried, atol=1e-9)
        assert found.orders[row] == orders[best]
        assert found.efficiencies[row] == pytest.approx(held[best], abs=1e-9)
    assert set(found.orders) == set(candidates)
