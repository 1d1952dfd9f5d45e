"""Find the preambles of a config's PRACH cell in a recording of IQ samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from torchura._core.checks import number, whole
from torchura._core.errors import TorchuraError
from torchura._core.files import check_version, write_csv
from torchura.evaluation.progress import progress_bar
from torchura.io.arrays.containers import reading
from torchura.io.configs.documents import unquoted
from torchura.io.configs.schema import Checker
from torchura.io.iq import Datatype, Samples, open_iq
from torchura.prach import PRACHCell, Preamble
from torchura.studies.config import CONFIG_VERSION, raise_problems, read_config
from torchura.studies.folders import claimed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELL_FILES = ("preambles.csv", "correlation.png")
_COLUMNS = ("occasion", "sample", "preamble", "delay_us", "timing_advance", "snr_db")
_MOST_MARKS = 20_000  # in the figure of all occasions


@dataclass(frozen=True, kw_only=True)
class Occasions:
    """The section `detection` of a cell's config: where the occasions are in a file.

    Attributes:
        offset: The sample at which the first occasion's prefix starts.
        period: The samples from one occasion to the next. Without it there is one occasion.
        datatype: Of a raw file, if its name does not say.
        variable: The array's name in a file of several.
    """

    offset: int = 0
    period: float | None = None
    datatype: Datatype | None = None
    variable: str | None = None


class Found(NamedTuple):
    occasions: int
    preambles: int
    unread: int


def read_cell(source: str, overrides: Sequence[str]) -> tuple[PRACHCell, Occasions] | None:
    """What a config with a section `cell` describes, or None for any other config."""
    problems: list[str] = []
    document, folder = read_config(source, overrides, problems, training=False)
    if "cell" not in map(str.lower, document):
        return None
    check = Checker(folder, problems)
    given = check.mapping("", document, ("version", "cell", "detection"))
    check_version(unquoted(given.get("version", CONFIG_VERSION)), "config", CONFIG_VERSION, "the config")
    options = check.options("cell", given["cell"], PRACHCell)
    occasions = Occasions(**check.options("detection", given.get("detection"), Occasions))
    raise_problems(problems)
    with check.at("cell"):
        cell = PRACHCell(**options)
        with check.at("detection"):
            whole("offset", occasions.offset, 0)
            shortest = cell.waveform.samples - cell.waveform.prefix
            if occasions.period is not None and number("period", occasions.period) < shortest:
                raise TorchuraError(
                    f"period is in samples, and at least {shortest} for this cell; got {occasions.period:g}"
                )
    raise_problems(problems)
    return cell, occasions


def detect_preambles(
    cell: PRACHCell, occasions: Occasions, file: Path, out: Path, *, overwrite: bool, progress: bool
) -> Found:
    """One occasion is in memory at a time. The table comes last: its presence marks a finished run."""
    from torchura.evaluation.reports.panels import save_figure

    with (
        claimed(out, CELL_FILES[:1], overwrite),
        open_iq(file, cell.scenario.antennas, occasions.datatype, occasions.variable) as samples,
    ):
        count, total = _count(cell, occasions, samples, file), 0

        def rows() -> Iterator[tuple[float, ...]]:
            nonlocal total
            marks: list[tuple[int, int]] = []
            shown: tuple[int, np.ndarray, list[Preamble]] | None = None
            with progress_bar("Detecting", count, progress) as show:
                for occasion in range(count):
                    start = occasions.offset + round(occasion * (occasions.period or 0))
                    iq = _read(samples, start, cell.waveform.samples, file)
                    preambles = cell.detect(iq)
                    if shown is None or len(preambles) > len(shown[2]):
                        shown = occasion, iq, preambles
                    for index, delay, timing_advance, snr_db in preambles:
                        yield occasion, start, index, round(1e6 * delay, 3), timing_advance, round(snr_db, 1)
                    marks += [(occasion, each.index) for each in preambles][: _MOST_MARKS - len(marks)]
                    total += len(preambles)
                    show(occasion + 1, f"{total:,} preambles")
            assert shown is not None
            save_figure(_figure(cell, *shown, marks if count > 1 else []), out / CELL_FILES[1])

        write_csv(out / CELL_FILES[0], _COLUMNS, rows())
    unread = samples.size - occasions.offset - cell.waveform.samples
    return Found(count, total, unread if occasions.period is None and unread >= cell.waveform.samples else 0)


def _count(cell: PRACHCell, occasions: Occasions, samples: Samples, file: Path) -> int:
    """The occasions that the file holds. The last may end early by up to its prefix."""
    if samples.rate is not None and not math.isclose(samples.rate, cell.sample_rate, rel_tol=1e-6):
        raise TorchuraError(
            f"{file} has {samples.rate:.10g} samples a second, but the cell has {cell.sample_rate:.10g}; say "
            f"cell.sample_rate={samples.rate:.10g}"
        )
    spare = samples.size - occasions.offset - (cell.waveform.samples - cell.waveform.prefix)
    if spare < 0:
        raise TorchuraError(
            f"{file} has {samples.size:,} samples, too few for an occasion of {cell.waveform.samples:,} at offset "
            f"{occasions.offset:,}; check the offset, and the cell's sample_rate, format and antennas"
        )
    return 1 if occasions.period is None else int(spare // occasions.period) + 1


def _read(samples: Samples, start: int, count: int, file: Path) -> np.ndarray:
    with reading(file):
        iq = samples.read(start, min(count, samples.size - start))
    if not np.isfinite(iq).all():
        where = start + int(np.argmin(np.isfinite(iq).all(1)))
        raise TorchuraError(f"{file} holds NaN or infinity in sample {where:,}; if it is raw, check the datatype")
    return iq


def _figure(
    cell: PRACHCell, occasion: int, iq: np.ndarray, preambles: list[Preamble], marks: list[tuple[int, int]]
) -> "Figure":
    """The correlation in the occasion with the most preambles, and below it the preambles of all occasions."""
    from torchura.evaluation.reports.panels import Panel, Series, draw

    shares, correlation = cell._correlation(iq)
    levels = (10 * correlation.nan_to_num().log10()).clamp(-10, 150)
    places = torch.arange(len(levels))[:, None] + shares
    delays = cell._share_of_window(torch.tensor([each.delay for each in preambles]))
    peaks = [(each.index, int((shares - delay).abs().argmin())) for each, delay in zip(preambles, delays, strict=True)]
    curve = Series("correlation", places.flatten().tolist(), levels.flatten().tolist(), "trace")
    found = Series("detected", [float(places[at]) for at in peaks], [float(levels[at]) for at in peaks], "point", 2)
    names = ", ".join(str(each.index) for each in preambles[:12]) + " …" * (len(preambles) > 12)
    title = f"Occasion {occasion}: " + (f"preamble{'s' * (len(preambles) > 1)} {names}" if preambles else "no preamble")
    panels = [
        Panel("Preamble, and delay within its window", "Over the median (dB)", [curve, found], title, log_y=False)
    ]
    if marks:
        series = Series("detected", [mark[0] for mark in marks], [mark[1] for mark in marks], "point", 2)
        title = f"The first {_MOST_MARKS:,} preambles" if len(marks) == _MOST_MARKS else "All occasions"
        panels.append(Panel("Occasion", "Preamble", [series], title, log_y=False))
    figure = draw(*panels, columns=1)
    figure.set_figwidth(8)
    return figure
