import os
import shutil
import signal

import pytest
import torch

import torchura as ura
from tests.helpers import DATA, assert_close, batch, perturbed, randn, small
from tests.training.parts import ONE_STEP, SCENARIO, SHORT, AtStep, gated, same_weights, shared
from torchura.training import TrainingOptions, channel_loss, train


def send(number, step):
    return AtStep(lambda *_: os.kill(os.getpid(), number), step)


def stored_step(folder):
    return torch.load(folder / "checkpoint.ckpt", weights_only=True)["global_step"]


CASES = {
    "dropout": (lambda: gated(0.2), {}, {}),
    "ranges": (
        lambda: shared(learn_scalars=True),
        {"schedule": "decoupled", "end_to_end_share": 0.3, "vary": {"snr_db": (-5, 0), "activity": (0.05, 0.1)}},
        {"scenario": [SCENARIO, ura.scenarios.wyner(length=32, codewords=16)]},
    ),
    "no labels": (shared, {}, {"data": batch(SCENARIO, ura.GaussianCodebook(SCENARIO), 6).y}),
    "own parts": (
        shared,
        {},
        {
            "data": tuple(batch(SCENARIO, ura.GaussianCodebook(SCENARIO), 6)),
            "loss": lambda estimate, slot: (estimate.x - slot.x).abs().mean(),
            "optimizer": lambda parameters: torch.optim.SGD(parameters, 0.1, momentum=0.9),
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_signal_saves_its_step_and_the_run_resumes_exactly(tmp_path, case):
    make, changes, parts = CASES[case]
    options, whole, pieces = TrainingOptions(**SHORT, **changes), make(), make()
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    train(whole, tmp_path / "whole", options, **parts)
    for number, step in ((signal.SIGTERM, 2), (signal.SIGINT, 3), (signal.SIGTERM, 5)):
        with pytest.raises(KeyboardInterrupt):
            train(pieces, tmp_path / "pieces", options, callbacks=send(number, step), **parts)
        assert stored_step(tmp_path / "pieces") == step
    validated, resumed = [], make()
    watch = AtStep(lambda *_: None)
    watch.on_validation_end = lambda trainer, _: validated.append(trainer.global_step)
    train(resumed, tmp_path / "pieces", options, callbacks=watch, **parts)
    assert same_weights(resumed, whole) and not same_weights(resumed, make())
    assert validated == [6, 7]
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


@pytest.mark.parametrize("folder", ["v1_interrupted", "v2/interrupted"])
def test_a_stored_checkpoint_resumes_from_the_middle(tmp_path, folder):
    """Each is step 3 of 6. The final weights are those of the uninterrupted run, in the release of format 1."""
    options = {"steps": 6, "batch_size": 2, "validate_every": 3, "validation_slots": 2, "learning_rate": 0.05}
    detector, steps = ura.Experiment(DATA / "v1" / "config.yaml", ["detector.damping=0"]).detector, []
    shutil.copy(DATA / folder / "checkpoint.ckpt", tmp_path)
    with pytest.raises(ura.TorchuraError, match="differs in schedule"):
        train(detector, tmp_path, TrainingOptions(**options))
    watch = AtStep(lambda trainer, _: steps.append(trainer.global_step))
    train(detector, tmp_path, TrainingOptions(**options, schedule="layerwise"), callbacks=watch)
    assert steps == [3, 4, 5]
    final = torch.load(DATA / "v1_interrupted" / "final_weights.pt", weights_only=True)
    for name, weights in detector.named_parameters():
        assert_close(weights, final[name], rtol=1e-3, atol=1e-4)


class Scaled(ura.Channel):
    def __init__(self, scale):
        self._scale = scale

    def draw(self, scenario, location, rng):
        return self._scale * ura.Fading().draw(scenario, location, rng)


class OtherAMP(ura.AMP):
    pass


def on(scenario, codebook=None, kind=ura.AMP):
    return kind(scenario, codebook or ura.GaussianCodebook(scenario), 1, learn_scalars=True)


def bank(changed):
    vectors = randn(500, 6)
    vectors[321, 4] += changed
    return on(small(channel=ura.ChannelBank(vectors)))


def correlated(changed):
    correlation = torch.eye(6)
    correlation[0, 1] = correlation[1, 0] = 0.3 + 0.1 * changed
    return on(small(channel=ura.Fading(correlation=correlation)))


def recorded(changed):
    return tuple(batch(SCENARIO, ura.GaussianCodebook(SCENARIO), 3, seed=1 + changed))


PRIME = small(length=67)
OTHER_RUNS = {
    "channel.vectors": lambda changed: (bank(changed), {}),
    "channel.correlation": lambda changed: (correlated(changed), {}),
    "channel": lambda changed: (on(small(channel=Scaled(1 + changed))), {}),
    "gains": lambda changed: (on(small(gains=[[1, 1e-8 * (1 + changed), 0], [0.1, 0.7, 0.4]])), {}),
    "codebook": lambda changed: (on(PRIME, ura.ZadoffChuCodebook(PRIME, shift=1 + changed), ura.VAMP), {}),
    "detector": lambda changed: (on(SCENARIO, kind=OtherAMP if changed else ura.AMP), {}),
    "starting weights": lambda changed: (perturbed(on(SCENARIO), 0.01 * changed), {}),
    "data": lambda changed: (on(SCENARIO), {"data": recorded(changed)}),
    "loss": lambda changed: (on(SCENARIO), {"loss": lambda guess, slot: (1 + changed) * channel_loss(guess, slot.x)}),
    "optimizer": lambda changed: (on(SCENARIO), {"optimizer": lambda weights: torch.optim.SGD(weights, 0.1 + changed)}),
}


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("name", OTHER_RUNS)
def test_another_run_is_refused_by_name(tmp_path, name):
    def run(changed):
        detector, parts = OTHER_RUNS[name](changed)
        train(detector, tmp_path, TrainingOptions(**ONE_STEP), **parts)
        return detector

    first = run(0)
    with pytest.raises(ura.TorchuraError, match=f"differs in [^;]*{name}"):
        run(1)
    assert same_weights(run(0), first)


def counting():
    """A detector with a buffer that training changes, as batch normalisation has."""
    detector = shared()
    detector.register_buffer("calls", torch.zeros(()))
    detector.register_forward_pre_hook(lambda module, _: module.calls.add_(1) and None)
    return detector


def test_the_object_that_was_interrupted_may_resume_its_own_run(tmp_path):
    def crash(*_):
        raise KeyboardInterrupt

    options, whole, detector = TrainingOptions(**SHORT), counting(), counting()
    train(whole, tmp_path / "whole", options)
    with pytest.raises(KeyboardInterrupt):
        train(detector, tmp_path / "pieces", options, callbacks=AtStep(crash, 6))
    assert stored_step(tmp_path / "pieces") == 3
    train(detector, tmp_path / "pieces", options)
    assert same_weights(detector, whole)
