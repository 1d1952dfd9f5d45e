"""The sections of a config that build no library object. Their keys are these functions' arguments."""

from dataclasses import dataclass
from typing import Any, Literal

from torchura._core.checks import Array
from torchura.io.slots.recordings import LabelledFile
from torchura.theory.decision import Decision


@dataclass(frozen=True, kw_only=True)
class General:
    """The keys at the top of a config, beside its sections.

    Attributes:
        version: Of the config format.
        precision: 32 or 64 bits for each real number. By default 32, or that of the saved model.
        model: A saved model, in place of the codebook and the detector.
        transfer: Whether the model is carried over to the scenario, or keeps the network that it was made for. By
            default it is carried over if its weights fit any network, or if the sizes differ.
    """

    version: int = 1
    precision: Literal[32, 64] | None = None
    model: str | None = None
    transfer: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Assumed:
    """What the detector takes the network to be, where that differs from the scenario."""

    gains: Array | None = None
    activity: Array | None = None
    noise_var: float | None = None


@dataclass(frozen=True, kw_only=True)
class TestSlots:
    """The keys of `evaluation` beside those of `evaluate`.

    Attributes:
        slots: How many to decode: by default 32, or with `target_errors` at most 100,000.
        seed: Of the slots.
    """

    slots: int | None = None
    seed: int = 1


@dataclass(frozen=True, kw_only=True)
class Frames:
    """The keys of `messages` beside those of `TreeCode`, `MessageDecoder` and `FrameDataset`.

    Attributes:
        frames: How many to decode. Their seed is that of `evaluation`.
        ebn0_db: Eb/N0, which sets the noise. By default the scenario's noise stays.
    """

    frames: int = 10
    ebn0_db: float | None = None


@dataclass(frozen=True, kw_only=True)
class Recorded:
    """Files of recorded slots, in place of simulated ones.

    Attributes:
        test: The slots that are evaluated.
        calibration: The slots that set the thresholds.
        train: The slots that are trained on.
        validation: The slots that training is checked on.
    """

    test: LabelledFile | None = None
    calibration: LabelledFile | None = None
    train: LabelledFile | None = None
    validation: LabelledFile | None = None


@dataclass(frozen=True, kw_only=True)
class Detection:
    """How `torchura detect` reads and decides.

    Attributes:
        decision: By default the detector's own threshold, which for an LLR is MAP; or "equal_error" if it has none
            or prefers calibration, or if the config has calibration slots.
        variable: The signal's name in the file.
        slot_axis: Where the slot axis is, if the sizes leave that open.
        transpose: Whether each slot is stored as [antennas, length].
        estimate_statistics: First estimate the scale of the gains, the activity and the noise from the recording.
        mat: Also write detections.mat.
        batch_size: By default one that fits.
        device: "cpu" or "cuda".
    """

    decision: Decision | None = None
    variable: str | None = None
    slot_axis: Literal["first", "last"] | None = None
    transpose: bool = False
    estimate_statistics: bool = False
    mat: bool = False
    batch_size: int | None = None
    device: str = "cpu"


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What `torchura sweep` varies.

    Attributes:
        key: Any dotted key of the config.
        values: The values that it takes.
        grid: The values of several keys, by key. Every combination is run.
        detectors: In a list or by name, each a kind, a whole `detector` section or the path of a saved model. By
            default the config's own.
        theory_only: Predict, and decode no slot.
        train, floor: As for `sweep`.
    """

    key: str | None = None
    values: list[Any] | None = None
    detectors: dict[str, Any] | list[Any] | str | None = None
    theory_only: bool = False
    grid: dict[str, Any] | None = None
    train: bool | list[Any] | str = False
    floor: float | dict[str, float] | None = None
