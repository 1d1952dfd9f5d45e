"""The estimated error of a detector in a report, for recordings that have no labels."""

from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.evaluation.recorded import RecordedSlots
from torchura.evaluation.scored import Score
from torchura.training.data.batches import received
from torchura.training.objectives.stein import estimated_error, measuring


class SlotsForEstimate:
    """The recorded slots at `indices`, in the form in which `evaluate` reports their estimated NMSE."""

    seed = None

    def __init__(self, detector: Detector, slots: RecordedSlots, indices: range) -> None:
        self.scenario, self.codebook, self._slots = slots.scenario, detector.codebook, slots
        size = fitting_batch_size(detector.slot_bytes())
        self._batches = [indices[start : start + size] for start in range(0, len(indices), size)]
        advice = "Missed detections and false alarms cannot be counted without labels; for those, give recorded.test."
        self._notes = (about_the_estimate(detector), advice)

    def __len__(self) -> int:
        return len(self._batches)

    def _score(self, module: Detector, index: int) -> Score:
        y = received(module.codebook, self._slots.batch(self._batches[index])).y
        module.check_answer(estimate := module.decode(y))
        error, energy = (each.cpu().numpy() for each in estimated_error(module, y, estimate))
        return Score(estimate, means={"estimated_nmse": (error, energy)})


def about_the_estimate(detector: Detector) -> str:
    """The note that goes under a report's table."""
    stand_in = measuring(detector) is not detector
    return (
        "The estimated NMSE is Stein's estimate, from the received signal alone. Its interval allows for chance, but "
        "not for noise that is far from Gaussian."
        + f" It is that of the denoiser in VAMP, since {type(detector).__name__} does not measure its noise."
        * stand_in
    )
