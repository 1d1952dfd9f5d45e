"""What a config describes, built."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch

from torchura._core.errors import TorchuraError
from torchura._core.files import PathLike, plain
from torchura.detectors.detector import Detector
from torchura.evaluation.measure import Interrupted, evaluate
from torchura.evaluation.report import Report
from torchura.evaluation.summary import summarise
from torchura.evaluation.thresholds import OperatingPoint, decider
from torchura.io.configs.build import build, load_value
from torchura.io.configs.documents import with_value
from torchura.io.models import load
from torchura.io.slots.recordings import LabelledFile
from torchura.studies.config import read_config, resolve_config
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario, require_same_shape
from torchura.system.slots import SlotDataset, Split
from torchura.theory.choice import forecast
from torchura.theory.validity import Ensemble

_DEFAULT_SLOTS, _MOST_SLOTS = 32, 100_000


class Experiment:
    """The scenario, detector and slots of a config, each built when it is first used.

    Args:
        source: A YAML file, a preset's name, a saved model, or a config as a dictionary.
        overrides: Strings such as "scenario.snr_db=-15".
        allow: As for `load`, if the config names a saved model.
        training: Whether a preset's name stands for its trainable form.

    Attributes:
        config: The resolved config, with every default filled in.

    Example:
        >>> experiment = Experiment("wyner", ["scenario.length=128", "scenario.codewords=64"])
        >>> experiment.detector(experiment.slots[0].y).x.shape
        torch.Size([128, 4])
    """

    def __init__(
        self,
        source: PathLike | Mapping[str, Any],
        overrides: Sequence[str] = (),
        *,
        allow: Iterable[type | str] = (),
        training: bool = False,
    ) -> None:
        problems: list[str] = []
        self._allow = list(allow)
        self._adopt(*read_config(source, overrides, problems, training=training), problems)

    def _adopt(self, document: Any, folder: Path, problems: list[str]) -> None:
        self._document, self._folder = document, folder
        self.config = resolve_config(document, folder, problems)
        evaluation = self.config["evaluation"]
        if not self._has_recorded("test"):
            evaluation["slots"] = evaluation["slots"] or (
                _MOST_SLOTS if evaluation["target_errors"] else _DEFAULT_SLOTS
            )

    def variant(self, changes: Mapping[str, Any]) -> Self:
        """This experiment with some dotted keys of its config set, such as {"scenario.snr_db": -15}."""
        document = self._document
        for key, value in changes.items():
            document = with_value(document, key, value)
        other = object.__new__(type(self))
        other._allow = self._allow
        other._adopt(document, self._folder, [])
        return other

    @cached_property
    def scenario(self) -> Scenario:
        """The true network, which the slots follow."""
        section = self.config["scenario"]
        return self._model.scenario if section is None else build("scenario", section, self._folder)

    @cached_property
    def detector(self) -> Detector:
        """The detector, with its codebook."""
        changes = self._assumptions
        if self.config["model"] is None:
            codebook = build("codebook", self.config["codebook"], self._folder, scenario=self.scenario)
            return self.detector_for(self.scenario.replace(**changes), codebook.to(self._precision or torch.float32))
        if changes.keys() - {"noise_var"}:
            raise TorchuraError("a saved model brings its own gains and activity; only assumed.noise_var can be set")
        model = self._model
        require_same_shape(self.scenario, model.scenario, "the config's scenario and the model's")
        # The noise level is no learned quantity, and a receiver is told it wherever it runs.
        assumed = model.scenario.replace(noise_var=changes.get("noise_var", self.scenario.noise_var))
        for module in model.modules():
            if isinstance(module, Detector):
                module._assume(assumed)
        return model if self._precision is None else model.to(self._precision)

    @property
    def slots(self) -> SlotDataset:
        """The simulated test slots."""
        options = self.config["evaluation"]
        return SlotDataset(self.scenario, self.detector.codebook, options["slots"] or _DEFAULT_SLOTS, options["seed"])

    def recorded(self, split: Split) -> tuple[torch.Tensor, ...] | None:
        """The slots that the `recorded` section names for a split, as (Y, X, active) or (Y, active); else None."""
        if not self._has_recorded(split):
            return None
        return LabelledFile(**self.config["recorded"][split]).read(self.scenario, self.detector.codebook.energy.dtype)

    def evaluate(self, *, progress: bool = False, detector: Detector | None = None, **changes: Any) -> Report:
        """Measure the detector on the test slots, as `torchura evaluate` does.

        Args:
            progress: Show a progress bar.
            detector: Another detector to measure in place of the config's.
            changes: Keys of the `evaluation` section, for this call alone.
        """
        detector = self.detector if detector is None else detector
        options = self.config["evaluation"] | changes
        size, seed = options.pop("slots"), options.pop("seed")
        slots: Any = self.recorded("test")
        if slots is None:
            slots = SlotDataset(self.scenario, detector.codebook, size, seed)
        else:
            slots = tuple(part[:size] for part in slots)
        if (calibration := self.recorded("calibration")) is not None:
            options["calibration"] = calibration
        try:
            report = evaluate(detector, slots, **options, progress=progress)
        except Interrupted as interruption:
            interruption.report.config = plain(self.config)
            raise
        report.config = plain(self.config)
        return report

    def predict(self) -> Report:
        """The theory alone, as `torchura predict` gives it."""
        detector, options = self.detector_for_theory(), self.config["evaluation"]
        theory = forecast(decider(detector).eval(), self.scenario, decision=options["decision"])
        point = OperatingPoint(theory.prediction.threshold, "theory", theory)
        clustering = {name: options[name] for name in ("cluster_size", "dynamic_clusters")}
        report = summarise(detector, self.scenario, detector.codebook, point, options["decision"], None, **clustering)
        report.config = plain(self.config)
        return report

    def detector_for_theory(self) -> Detector:
        """The detector, with a stand-in for a random codebook where the theory needs none of its entries.

        Predictions then serve sizes that could never be stored.
        """
        codebook, detector = self.config["codebook"], self.config["detector"]
        random = codebook is not None and codebook["kind"] in ("gaussian", "qpsk") and not codebook.get("trainable")
        if not random or detector["kind"] not in ("amp", "separated") or detector["learn_filter"]:
            return self.detector
        return self.detector_for(self.scenario.replace(**self._assumptions), Ensemble(self.scenario))

    @property
    def _assumptions(self) -> dict[str, Any]:
        given = (self.config["assumed"] or {}).items()
        return {name: load_value(name, value, None) for name, value in given if value is not None}

    @cached_property
    def _model(self) -> Detector:
        return load(self.config["model"], allow=self._allow)

    @property
    def _precision(self) -> torch.dtype | None:
        return {32: torch.float32, 64: torch.float64}.get(self.config["precision"])

    def detector_for(self, scenario: Scenario, codebook: Codebook) -> Detector:
        """The config's `detector` section, built for another scenario or codebook."""
        detector = build("detector", self.config["detector"], self._folder, scenario=scenario, codebook=codebook)
        return detector.double() if self._precision == torch.float64 else detector

    def _has_recorded(self, split: Split) -> bool:
        return (self.config["recorded"] or {}).get(split) is not None

    _detector_for_theory = detector_for_theory

    def _evaluate(self, detector: Detector, progress: bool, size: int | None = None, **changes: Any) -> Report:
        return self.evaluate(detector=detector, progress=progress, **changes | ({"slots": size} if size else {}))
