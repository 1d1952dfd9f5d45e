"""Timing several things against each other on a noisy machine."""

import statistics
import time

ROUNDS = 7
WARM_UP = 0.4


def race(**contestants):
    """The median seconds of each. They take turns, so that a slow moment of the machine hits them all."""
    times = {name: [] for name in contestants}
    for _ in range(ROUNDS):
        for name, run in contestants.items():
            # Warm up for long enough that the other library's threads have stopped spinning.
            start = time.perf_counter()
            while time.perf_counter() - start < WARM_UP:
                run()
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def show(case, result, target=""):
    print(f"{case:<52}{result:<52}{target}", flush=True)
