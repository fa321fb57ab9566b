"""The order of work, on workers whose time is made up."""

from types import SimpleNamespace

import pytest

from airpool.simulation.running import runner
from tests.support import study


class Clockwork:
    def __init__(self, prepared, seconds_per_round, can_start_early):
        self.study, self.seconds, self.can_start_early = (
            prepared,
            seconds_per_round,
            can_start_early,
        )
        self.now, self.free_at, self.running, self.served = 0.0, [0.0, 0.0], [], set()

    def slots(self):
        return 2

    def submit(self, slot, chunk):
        begin = max(self.now, self.free_at[slot])
        self.free_at[slot] = begin + chunk.rounds * self.seconds[chunk.point]
        self.running.append((self.free_at[slot], slot, chunk))
        self.served.add((slot, chunk.point))

    def collect(self):
        self.running.sort()
        self.now, slot, chunk = self.running.pop(0)
        return [(slot, chunk, self.study.simulate(chunk))]


def timed(monkeypatch, seconds_per_round, early):
    keys = {"schemes.air.kind": "analog-paper", "source.size": 8, "rounds": 128}
    keys |= {"schemes.air.alpha": 2, "link.budget": "shared"}
    prepared = study(keys, {"sweep": {"link.snr_db": list(range(len(seconds_per_round)))}})
    workers = Clockwork(prepared, seconds_per_round, early)
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: workers.now))
    states = runner.run_chunks(prepared, workers, None, lambda *_: None)
    assert [state.tally.rounds for state in states] == [128] * len(states)
    return workers


@pytest.mark.slow
@pytest.mark.parametrize("early", [False, True])
def test_the_two_chunks_of_a_slow_point_do_not_go_to_one_worker(monkeypatch, early):
    seconds = [1] * 7 + [10]
    assert timed(monkeypatch, seconds, early).now <= 1.1 * 128 * sum(seconds) / 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("early", [False, True])
def test_points_of_equal_speed_are_each_prepared_by_one_worker(monkeypatch, early):
    assert len(timed(monkeypatch, [1] * 6, early).served) == 6
