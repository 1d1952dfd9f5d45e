"""What a config describes, built."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from torchura._core.errors import TorchuraError, warn
from torchura._core.files import plain
from torchura.detectors.detector import Detector, as_detector
from torchura.evaluation.measure import Interrupted, evaluate
from torchura.evaluation.reports.report import Report
from torchura.io.configs.build import build, build_arguments, load_value
from torchura.io.configs.changes import changed_scenario
from torchura.io.models.files import Allowed
from torchura.io.slots.datasets import stored_codewords
from torchura.io.slots.recordings import LabelledFile
from torchura.studies.config import EXISTING, Source, changed, idle_keys, read_config, resolve_config
from torchura.studies.frames import decoder_and_frames, scenario_for_frames, without_decoder
from torchura.studies.reuse import SavedModels, placed
from torchura.system import DenseCodebook
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.comparison import same_codebook
from torchura.system.codebooks.ensemble import Ensemble
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import SlotDataset, Split

_DEFAULT_SLOTS, _MOST_SLOTS = 32, 100_000
_MOST_ENTRIES_FOR_THEORY = 2**24  # a smaller codebook is drawn, as the finite-length prediction uses its energies


class Setup:
    """The part of an `Experiment` that training builds on: what the config describes, and its measurement."""

    def __init__(
        self,
        source: Source,
        overrides: Sequence[str] = (),
        *,
        allow: Allowed = (),
        training: bool = False,
    ) -> None:
        problems: list[str] = []
        self._overrides = list(overrides)
        document, folder = read_config(source, overrides, problems, training=training)
        self._models = SavedModels(folder, [allow] if isinstance(allow, str) or callable(allow) else list(allow))
        self._adopt(document, folder, problems)

    def _adopt(self, document: Any, folder: Path, problems: list[str]) -> None:
        self._document, self._folder = document, folder
        self.config = resolve_config(document, folder, problems, self._models.scenario)
        evaluation = self.config["evaluation"]
        if not self._has_recorded("test"):
            evaluation["slots"] = evaluation["slots"] or (
                _MOST_SLOTS if evaluation["target_errors"] else _DEFAULT_SLOTS
            )

    def variant(self, changes: Mapping[str, Any]) -> Self:
        """This experiment with `changes` to dotted keys of its config, such as {"scenario.snr_db": -15}."""
        document = changed(self._document, changes.items())
        other = object.__new__(type(self))
        other._overrides, other._models = self._overrides, self._models.unopened()
        other._adopt(document, self._folder, idle_keys(document, changes))
        return other

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """Every network of the config. Training uses them all, and everything else the first."""
        if not (keys := self._messages):
            return self._networks
        return [scenario_for_frames(each, keys, self._sent_codebook) for each in self._networks]

    @cached_property
    def scenario(self) -> Scenario:
        """The true network, which the slots follow."""
        return self.scenarios[0]

    @cached_property
    def assumed_scenario(self) -> Scenario:
        """The scenario with the changes of the `assumed` section."""
        return self.scenario.replace(**self._assumptions)

    @cached_property
    def detector(self) -> Detector:
        """The detector, with its codebook."""
        if self.config["model"] is None:
            return self.detector_for(self.assumed_scenario, self._codebook)
        carry_over = self.config["transfer"]
        if carry_over is None and self._assumptions.keys() - {"noise_var"}:
            carry_over = True  # there is no other way to give it these assumptions
        model = self._model(self.config["model"])
        model = placed(model, self.assumed_scenario, carry_over, lambda: self.config["codebook"] and self._codebook)
        return model if self._precision is None else model.to(self._precision)

    @property
    def slots(self) -> SlotDataset:
        """The simulated test slots."""
        options = self.config["evaluation"]
        return SlotDataset(self.scenario, self.detector.codebook, options["slots"] or _DEFAULT_SLOTS, options["seed"])

    def recorded(self, split: Split) -> tuple[torch.Tensor, ...] | None:
        """The slots that the `recorded` section names for `split`, or None.

        They are (Y, X, active), (Y, active), or (Y,) if the file has no labels. Calibration slots need labels.
        """
        if not self._has_recorded(split):
            return None
        return self._read(split, need_labels=split == "calibration")

    def evaluate(self, *, progress: bool = False, detector: Detector | None = None, **changes: Any) -> Report:
        """Measure the detector on the test slots, as `torchura evaluate` does.

        Args:
            progress: Show a progress bar.
            detector: Another detector to measure in place of the config's.
            changes: Keys of the `evaluation` section for this call alone, or the `metrics` of `evaluate`.
        """
        detector = self.detector if detector is None else detector
        options = self.config["evaluation"] | changes
        size, seed = options.pop("slots"), options.pop("seed")
        slots: Any
        module: nn.Module = detector
        if self._messages:
            if self._has_recorded("test"):
                raise TorchuraError("recorded slots hold no frames; to evaluate them, set messages=null")
            module, slots = decoder_and_frames(detector, self.scenario, self._messages, seed)
        elif self._has_recorded("test"):
            stop = None if size is None else size * (self.scenario.sequence or 1)
            slots = tuple(part[:stop] for part in self._read("test", need_labels=True))
        else:
            slots = SlotDataset(self.scenario, detector.codebook, size, seed)
        if (calibration := self.recorded("calibration")) is not None:
            options["calibration"] = calibration
        try:
            report = evaluate(module, slots, **options, progress=progress)
        except Interrupted as interruption:
            interruption.report.config = plain(self.config)
            raise
        report.config = plain(self.config)
        return report

    def detector_for(self, scenario: Scenario, codebook: Codebook) -> Detector:
        """The config's `detector` section, built for another `scenario` or `codebook`."""
        module = build("detector", self.config["detector"], self._folder, scenario=scenario, codebook=codebook)
        if not isinstance(module, nn.Module):
            raise TorchuraError(f"the config's detector must be a module, got {type(module).__name__}")
        detector = as_detector(module, scenario, codebook)
        return detector.double() if self._precision == torch.float64 else detector

    def detector_for_theory(self) -> Detector:
        """The detector, with a stand-in for a large random codebook where the theory needs none of its entries.

        Predictions then serve sizes that could never be stored.
        """
        codebook = self.config["codebook"]
        random = codebook is not None and codebook["kind"] in ("gaussian", "qpsk") and not codebook.get("trainable")
        large = self.scenario.length * self.scenario.total_codewords > _MOST_ENTRIES_FOR_THEORY
        if self.config["model"] is None and random and large:
            with suppress(TorchuraError):  # raised by a detector that reads the entries
                return self.detector_for(self.assumed_scenario, Ensemble(self.scenario))
        return self.detector

    @property
    def _assumptions(self) -> dict[str, Any]:
        given = (self.config["assumed"] or {}).items()
        return {name: load_value(name, value, None) for name, value in given if value is not None}

    @cached_property
    def _networks(self) -> list[Scenario]:
        """As the `scenario` section has them."""
        sections = self.config["scenario"] or {"kind": EXISTING, "source": self.config["model"]}
        return [self._scenario(section) for section in (sections if isinstance(sections, list) else [sections])]

    @cached_property
    def _messages(self) -> dict[str, Any]:
        """The keys of the `messages` section, over those of a saved decoder. Empty if there are no long messages."""
        return self._models.message_keys(self.config["model"]) | (self.config["messages"] or {})

    def _scenario(self, section: dict[str, Any]) -> Scenario:
        if section["kind"] != EXISTING:
            return build("scenario", section, self._folder)
        changes = {name: value for name, value in section.items() if name not in ("kind", "source")}
        return changed_scenario(self._models.scenario(section["source"]), **build_arguments(changes, self._folder))

    def _sent_codebook(self) -> Codebook:
        model = self.config["model"]
        brings_one = isinstance(model, str) or isinstance(without_decoder(model), Detector)
        return self._models.detector(model).codebook if brings_one else self._codebook

    @cached_property
    def _codebook(self) -> Codebook:
        section = self.config["codebook"] or {"kind": "gaussian"}
        if section["kind"] != EXISTING:
            built = build("codebook", section, self._folder, scenario=self._networks[0])
            return built.to(self._precision or torch.float32)
        source = section["source"]
        codebook = source if isinstance(source, Codebook) else self._models.detector(source).codebook
        return self._own(codebook) if self._precision is None else self._own(codebook).to(self._precision)

    def _own(self, codebook: Codebook) -> Codebook:
        """A user's codebook is copied only if this experiment could change it, as it may be large."""
        moved = any((self.config[name] or {}).get("device") for name in ("evaluation", "training", "detection"))
        changeable = moved or self._precision is not None or any(True for _ in codebook.parameters())
        return copy.deepcopy(codebook) if changeable else codebook

    def _model(self, source: Any) -> Detector:
        """The config's model, as a detector that may be changed."""
        if isinstance(source, str):
            return self._models.detector(source)
        if not isinstance(source := without_decoder(source), Detector):
            return as_detector(copy.deepcopy(source), self.assumed_scenario, self._codebook)
        return copy.deepcopy(source, {id(source.codebook): self._own(source.codebook)})

    @property
    def _precision(self) -> torch.dtype | None:
        return {32: torch.float32, 64: torch.float64}.get(self.config["precision"])

    def _read(self, split: Split, *, need_labels: bool) -> tuple[torch.Tensor, ...]:
        file, codebook = LabelledFile(**self.config["recorded"][split]), self.detector.codebook
        slots = file.read(self.scenario, codebook.energy.dtype, need_labels=need_labels)
        sent = stored_codewords(Path(file.file))
        if sent is not None and not same_codebook(DenseCodebook(sent), codebook):
            warn(
                f"the slots of {file.file} were sent with another codebook than the config's; use the config that "
                f"was written beside them, or codebook.kind=dense codebook.matrix={file.file}"
            )
        return slots

    def _has_recorded(self, split: Split) -> bool:
        return (self.config["recorded"] or {}).get(split) is not None
