"""What a worker counts as it goes. Everything else in `/metrics` is worked out when it is scraped."""

import time
from collections import Counter
from dataclasses import dataclass, field

from stream_stlf.service.monitoring.metrics import Histogram

DEAD_LETTER, TOMBSTONE = "dead_letter", "tombstone"
"""The outcomes of messages that reach no meter."""


@dataclass
class Counters:
    """A worker's counts. Messages count once their batch is saved, so one that is done again does not count twice."""

    outcomes: Counter[str] = field(default_factory=Counter)
    dead_letters: Counter[str] = field(default_factory=Counter)
    trainings: Counter[tuple[str, str]] = field(default_factory=Counter)
    loads: Counter[str] = field(default_factory=Counter)
    moves: Counter[str] = field(default_factory=Counter)
    rebuilt: int = 0
    lost_at: float = 0.0
    """When Redis was last found to have lost something."""
    published: int = 0
    withheld: int = 0
    snapshots: int = 0
    trainer_failures: int = 0
    saved_at: float = 0.0
    latency: Histogram = field(
        default_factory=lambda: Histogram(0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 30, 60, 300, 1800)
    )
    training_seconds: Histogram = field(default_factory=lambda: Histogram(0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 120, 600))
    load_seconds: Histogram = field(default_factory=lambda: Histogram(0.1, 0.5, 1, 2, 5, 10, 30, 120))

    def note_loss(self, meters: int = 0) -> None:
        self.rebuilt, self.lost_at = self.rebuilt + meters, time.time()
