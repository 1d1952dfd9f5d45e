"""What the tests of training share."""

import lightning
import torch

import torchura as ura
from tests.helpers import Gate, small

SCENARIO = small(channel=ura.Fading(shadowing_db=6))
SHORT = {"steps": 7, "batch_size": 2, "validate_every": 3, "validation_slots": 2}
ONE_STEP = {"steps": 1, "batch_size": 2, "validation_slots": 1}
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
}


def gated(dropout=0.0, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        codebook = ura.GaussianCodebook(SCENARIO, trainable=True)
        return ura.AMP(SCENARIO, codebook, 2, Gate(dropout=dropout), learn_scalars=True, damping=0)


def shared(scenario=SCENARIO, kind=ura.AMP, iterations=2, **options):
    return kind(scenario, ura.GaussianCodebook(scenario), iterations, ura.SharedDenoiser(scenario), **options)


def same_weights(one, other):
    return all(ours.equal(theirs) for ours, theirs in zip(one.parameters(), other.parameters(), strict=True))


class AtStep(lightning.Callback):
    """Calls `action(trainer, batch)` before each batch, or only before that of one step, counted from 1."""

    def __init__(self, action, step=None):
        self.action, self.step = action, step

    def on_train_batch_start(self, trainer, module, batch, index):
        if self.step in (None, trainer.global_step + 1):
            self.action(trainer, batch)
