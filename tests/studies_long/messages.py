"""`make messages`: the table of docs/messages.md, on ten frames a point of configs/messages.yaml.

The arguments name the parts to run, of "ours" and "published". Each frame is printed as it is done.
"""

import sys
import time
from pathlib import Path

import torchura as ura
from torchura._core.memory import hold_freed_memory

CONFIG = Path(__file__).parents[2] / "configs" / "messages.yaml"
PUBLISHED = ["detector.kind=covariance", "detector.iterations=10", "messages.keep=150"]
# Users, Eb/N0 in dB, and what differs from the config.
PARTS = {
    "ours": [(100, -9.5, []), (200, -8.3, []), (300, -5.5, [])],
    "published": [(100, -7.0, PUBLISHED), *((100, db, [*PUBLISHED, "messages.frames=3"]) for db in (-7.5, -8.0))],
}


class PrintedFrames(ura.FrameDataset):
    def _score(self, module, index):
        start = time.process_time()
        score = super()._score(module, index)
        (missed, sent), (false, listed) = score.rates.values()
        seconds = time.process_time() - start
        print(f"  frame {index}: {missed} of {sent} lost, {false} of {listed} false, {seconds:.1f} s", flush=True)
        return score


def measure(users, ebn0_db, overrides):
    experiment = ura.Experiment(CONFIG, [f"messages.users={users}", f"messages.ebn0_db={ebn0_db}", *overrides])
    keys = experiment.config["messages"]
    code = ura.TreeCode(keys["section_bits"], keys["parity"])
    decoder = ura.MessageDecoder(experiment.detector, code, keep=keys["keep"])
    return ura.evaluate(decoder, PrintedFrames(decoder.scenario, decoder.codebook, code, keys["frames"], users))


def main(parts):
    hold_freed_memory()
    print("| Users | Eb/N0 (dB) | Changes | Lost | False | Slots decoded again, flagged |")
    for users, ebn0_db, overrides in (point for part in parts for point in PARTS[part]):
        report = measure(users, ebn0_db, overrides)
        rates = [f"{each.empirical:.1%} ({each.low:.1%} to {each.high:.1%})" for each in report.metrics.values()]
        flags = f"{report.counts['rescued']}, {report.counts['diverged'] + report.counts['mismatched']}"
        print(f"| {users} | {ebn0_db} | {' '.join(overrides)} | {' | '.join(rates)} | {flags} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
