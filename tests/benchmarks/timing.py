"""Timing several things against each other on a noisy machine."""

import statistics
import time

ROUNDS = 7
TURN = 0.4  # seconds, which is long enough for the other library's threads to stop spinning


def race(**contestants):
    """The median seconds of each. They take turns, so that a slow moment of the machine hits them all."""
    times = {name: [] for name in contestants}
    for _ in range(ROUNDS):
        for name, run in contestants.items():
            _repeat(run)  # to warm up
            times[name].append(statistics.median(_repeat(run)))
    return {name: statistics.median(values) for name, values in times.items()}


def _repeat(run):
    times = []
    while sum(times) < TURN:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return times


def show(case, result, target=""):
    print(f"{case:<52}{result:<52}{target}", flush=True)
