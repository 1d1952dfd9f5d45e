"""A config as an object that can be evaluated, predicted and trained."""

from pathlib import Path
from typing import Any

from torchura._core.files import PathLike, plain
from torchura.evaluation.reports.predicted import predicted_report
from torchura.evaluation.reports.report import Report
from torchura.studies.setup import Setup
from torchura.studies.trained import train_and_compare


class Experiment(Setup):
    """The scenario, detector and slots of a config, each built when it is first used.

    A config is YAML in any common encoding. Keys and kinds may be in any letter case, `1e-3` and `"0.1"` are numbers,
    and a tab counts as four spaces. Anchors and merges work; tags and duplicate keys are errors. All errors are
    reported together. A config may have 1 MiB, 20 levels of nesting, and 200,000 values once its aliases are expanded.
    A count that cannot be meant, such as more than 100,000 iterations, is refused. A class of your own, named as
    "module:Class", is given `scenario` and `codebook` if it has arguments of those names.

    Args:
        source: A YAML file, a preset's name, a saved model, or a config as a dictionary. In place of a saved
            model it may be a detector, which is left unchanged; and it may be a `Scenario`.
        overrides: Strings such as "scenario.snr_db=-15", each of which sets one key to a value in YAML.
        allow: As for `load`, if the config names a saved model.
        training: Whether a preset's name stands for its trainable form.

    Attributes:
        config: The resolved config, with every default filled in.

    Example:
        >>> experiment = ura.Experiment("wyner", ["scenario.length=128", "scenario.codewords=64"])
        >>> experiment.detector(experiment.slots[0].y).x.shape
        torch.Size([128, 4])
    """

    def train(self, out: PathLike, *, overwrite: bool = False, progress: bool = False, **parts: Any) -> Report:
        """Train the detector, write the model and its report into `out`, and return that, as `torchura train` does.

        `overwrite` starts afresh in a folder that holds a run, and `progress` shows progress bars.
        `parts` are the loss, optimizer, callbacks, loggers, data and validation_data of `training.train`.
        """
        return train_and_compare(self, Path(out), overwrite=overwrite, progress=progress, **parts)

    def predict(self, *, progress: bool = False) -> Report:
        """The theory alone, as `torchura predict` gives it. `progress` shows a progress bar."""
        report = predicted_report(self.detector_for_theory(), self.scenario, **self._theory_options, progress=progress)
        report.config = plain(self.config)
        return report

    @property
    def _theory_options(self) -> dict[str, Any]:
        names = ("decision", "cluster_size", "dynamic_clusters", "theory_samples")
        return {name: self.config["evaluation"][name] for name in names}
