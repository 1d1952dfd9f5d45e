"""A validation's results in TensorBoard."""

import math
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch.utils.tensorboard import SummaryWriter

from torchura.evaluation.reports.panels import Panel, Series, draw
from torchura.evaluation.tally import Tally

_CURVE_STRIDE = 50  # a tally has thousands of thresholds, whose markers would merge


def scalars(tally: Tally) -> dict[str, float]:
    """Those figures that the slots allow. MD and FA are at the detector's default threshold."""
    values: dict[str, float] = {name: float(tally[name].value) for name in ("loss", "md", "fa") if name in tally.ratios}
    if "md" in values:
        values["equal_error"] = float(tally.equal_error()[0])
    if "nmse" in tally.ratios:
        values["nmse_db"] = 10 * math.log10(max(float(tally["nmse"].value), 1e-300))
    if "estimated_nmse" in tally.ratios:
        estimate = float(tally["estimated_nmse"].value)
        nepers = math.log(estimate) if estimate > 0 else math.nan  # on very few slots it can be negative
        values = {"loss": nepers} | values | {"estimated_nmse_db": 10 * nepers / math.log(10)}
    return values


def show(writer: SummaryWriter, step: int, tallies: dict[str, Tally]) -> None:
    mse = Panel("layer", "MSE, ‖X − X̂‖² / L")
    tradeoff = Panel("false-alarm rate", "missed-detection rate", log_x=True)
    for colour, (detector, tally) in enumerate(tallies.items()):
        # TensorBoard colours curves by their run, so the charts that compare need a run for each detector.
        with SummaryWriter(Path(writer.get_logdir(), detector)) as own_run:
            for name, value in scalars(tally).items():
                writer.add_scalar(f"{name}/{detector}", value, step)
                own_run.add_scalar(f"compare/{name}", value, step)
        if "mse_by_iteration" in tally.ratios:
            by_layer = tally["mse_by_iteration"].value.tolist()
            mse.series.append(Series("", range(1, len(by_layer) + 1), by_layer, "measured", colour, name=detector))
        if "md_curve" in tally.ratios:
            fa, md = (tally[name].value[::_CURVE_STRIDE].tolist() for name in ("fa_curve", "md_curve"))
            tradeoff.series.append(Series("", fa, md, "measured", colour, name=detector))
    for name, panel in (("mse_by_layer", mse), ("md_against_fa", tradeoff)):
        if not panel.series:
            continue
        # add_figure would go through pyplot, and change its global state.
        canvas = FigureCanvasAgg(draw(panel))
        canvas.draw()
        writer.add_image(f"curves/{name}", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    writer.flush()
