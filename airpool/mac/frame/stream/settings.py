"""The keys of [stream]."""

from airpool.support.settings import Settings, setting


class StreamSettings(Settings):
    """With this table, rounds follow one another in episodes, through which the channels and the
    oscillators continue (streams.md). Without it, every round is independent."""

    period_ms: float = setting(
        100 / 3, "Time from one object to the next. The default is 30 a second.", ge=1e-3, le=1e6
    )
    rounds: int = setting(
        30, "Rounds in one episode. Each episode has new channels and starts cold.", ge=1, le=10**6
    )
    drift_ppb: float = setting(
        10.0,
        "RMS change of each oscillator's frequency in one second, as a random walk.",
        ge=0,
        le=1e4,
    )
