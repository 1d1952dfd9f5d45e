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

    Args:
        source: A YAML file, a preset's name, a saved model, or a config as a dictionary. In place of a saved
            model it may be a detector, which is left unchanged; and it may be a `Scenario`.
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

    def train(self, out: PathLike, *, overwrite: bool = False, progress: bool = False, **parts: Any) -> Report:
        """Train the detector, write the model and its report into `out`, and return that, as `torchura train` does.

        `parts` are the loss, optimizer, callbacks, loggers, data and validation_data of `training.train`.
        """
        return train_and_compare(self, Path(out), overwrite=overwrite, progress=progress, **parts)

    def predict(self, *, progress: bool = False) -> Report:
        """The theory alone, as `torchura predict` gives it."""
        names = ("decision", "cluster_size", "dynamic_clusters", "theory_samples")
        options = {name: self.config["evaluation"][name] for name in names}
        report = predicted_report(self.detector_for_theory(), self.scenario, **options, progress=progress)
        report.config = plain(self.config)
        return report
