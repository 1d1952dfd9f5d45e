"""`make setups`: the table of docs/detectors.md. Every detector decodes the same slots of each shipped set-up."""

import math
import time
import warnings
from pathlib import Path

import torchura as ura

CONFIGS = Path(__file__).parents[2] / "configs"
SETUPS = ("one_cell", "overloaded", "cell_free", "cell_free_correlated")


def detectors(shipped):
    scenario, codebook, denoiser = shipped.scenario, shipped.codebook, shipped.denoiser
    yield ura.AMP(scenario, codebook, 50, denoiser)
    yield ura.VAMP(scenario, codebook, 50, denoiser)
    yield shipped
    yield ura.CovarianceML(scenario, codebook)


def main():
    warnings.filterwarnings("ignore", category=ura.TorchuraWarning)
    print("| Set-up | Detector | Errors | NMSE (dB) | Decoded again | Flagged | ms a slot |")
    for name in SETUPS:
        experiment = ura.Experiment(CONFIGS / f"{name}.yaml")
        for detector in detectors(experiment.detector):
            start = time.perf_counter()
            report = ura.evaluate(detector, experiment.slots, decision={"threshold": 0}, theory=False)
            counts, metrics = report.counts, report.metrics
            cells = (
                f"{metrics['equal_error'].empirical:.2%}",
                f"{10 * math.log10(metrics['nmse'].empirical):.1f}",
                *(f"{counts[kind]} of {counts['slots']}" for kind in ("rescued", "diverged")),
                f"{1e3 * (time.perf_counter() - start) / counts['slots']:.0f}",
            )
            print(f"| `{name}` | `{type(detector).__name__}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
