"""A validation's results in TensorBoard."""

import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from torchura.evaluation.reports.panels import Panel, Series, draw
from torchura.evaluation.tally import Tally

_SCALARS = ("loss", "nmse_db", "md", "fa", "equal_error")
_CURVE_STRIDE = 50  # a tally has thousands of thresholds, whose markers would merge


def scalars(tally: Tally) -> dict[str, float]:
    """MD and FA are at the detector's default threshold. Slots without true channels give no NMSE."""
    values = {name: float(tally[name].value) for name in ("loss", "md", "fa")}
    values["equal_error"] = float(tally.equal_error()[0])
    if "nmse" in tally.ratios:
        values["nmse_db"] = 10 * math.log10(max(float(tally["nmse"].value), 1e-300))
    return values


def lay_out(writer: Any) -> None:
    """One chart for each figure, with both detectors in it, under Custom Scalars."""
    writer.add_custom_scalars({"Validation": {name: ["Multiline", [f"^{name}/.*trained$"]] for name in _SCALARS}})


def show(writer: Any, step: int, tallies: dict[str, Tally]) -> None:
    mse = Panel("layer", "MSE, ‖X − X̂‖² / L")
    tradeoff = Panel("false-alarm rate", "missed-detection rate", log_x=True)
    for colour, (detector, tally) in enumerate(tallies.items()):
        for name, value in scalars(tally).items():
            writer.add_scalar(f"{name}/{detector}", value, step)
        if "mse_by_iteration" in tally.ratios:
            by_layer = tally["mse_by_iteration"].value.tolist()
            mse.series.append(Series(detector, range(1, len(by_layer) + 1), by_layer, "measured", colour))
        fa, md = (tally[name].value[::_CURVE_STRIDE].tolist() for name in ("fa_curve", "md_curve"))
        tradeoff.series.append(Series(detector, fa, md, "measured", colour))
    for name, panel in (("mse_by_layer", mse), ("md_against_fa", tradeoff)):
        if not panel.series:
            continue
        # add_figure would go through pyplot, and change its global state.
        canvas = FigureCanvasAgg(draw(panel))
        canvas.draw()
        writer.add_image(f"curves/{name}", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    writer.flush()
