"""The downlink rate, measured on decoded slots."""

import numpy as np
import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.tensors import at_precision, readable, row_energy, to_parts
from torchura.evaluation.intervals import Floats, student
from torchura.evaluation.tally import Observed, Tally, sequence_of
from torchura.system.scenario import Scenario
from torchura.theory.downlink import clusters, rate_in_bits, require_flat
from torchura.theory.exact.error_rates import location_weights

_GROUPS = 16  # of slots, which the interval leaves out in turn


class Downlink:
    """Beamforms along the estimate of every declared message, true or not, and tallies what the true ones receive."""

    def __init__(self, scenario: Scenario, cluster_size: int, dynamic: bool) -> None:
        require_flat(scenario)
        self.scenario, self.cluster_size, self.dynamic = scenario, cluster_size, dynamic
        self._static = clusters(scenario.gains, cluster_size)

    def observe(self, estimate: Tensor, x: Tensor, active: Tensor, declared: Tensor) -> dict[str, Tensor]:
        """The users served, their useful gain in two parts and all that they receive [batch, 4, U]; the power sent."""
        scenario, location = self.scenario, self.scenario.row_location
        if x.shape != estimate.shape:
            raise TorchuraError("the downlink rate needs the true channels; leave out cluster_size")
        if readable(declared):
            rows = declared.any(0)  # at low activity, few rows are declared in any slot
            estimate, x, active, declared = (each[:, rows] for each in (estimate, x, active, declared))
            location = location[rows]
        beams, channels = at_precision(estimate, torch.float64), at_precision(x, torch.float64)
        by_unit = beams.unflatten(-1, (scenario.radio_units, scenario.antennas))
        served = clusters(row_energy(by_unit), self.cluster_size) if self.dynamic else self._static[location]
        beams = (by_unit * (served.to(x.device) & declared[..., None])[..., None]).flatten(-2)
        useful = to_parts((channels * beams.conj()).sum(-1).to(torch.complex128))
        total = (channels @ (beams.mH @ beams) * channels.conj()).sum(-1).real
        figures = torch.stack([active.double(), *useful.unbind(-1), total], dim=1) * declared[:, None]
        received = figures.new_zeros(len(x), 4, scenario.locations).index_add_(2, location.to(x.device), figures)
        return {"downlink_received": received, "downlink_radiated": row_energy(beams).sum(-1)}

    def count(self, seen: Observed, first_slot: int) -> Tally:
        group = (first_slot + np.arange(len(seen["active"])) // sequence_of(seen)) % _GROUPS
        users = seen["active"].sum(1) / self.scenario.length
        by_slot = {
            "downlink_received": seen["downlink_received"],
            "downlink_budget": np.stack([users, seen["downlink_radiated"]], axis=1),
        }
        members = np.eye(_GROUPS)[:, group] * seen.get("weight", 1)
        return Tally({}, {name: np.tensordot(members, each, 1) for name, each in by_slot.items()})

    def measured(self, tally: Tally, noise_var: float) -> dict[str, tuple[Floats, ...]]:
        """The rates with their intervals, by the jackknife over groups of slots. NaN where nobody was served."""
        groups = min(_GROUPS, tally["md"].slots)
        received, budget = (
            torch.from_numpy(np.concatenate([sums.sum(0)[None], sums.sum(0) - sums[:groups]]))
            for sums in (tally.totals["downlink_received"], tally.totals["downlink_budget"])
        )
        # Use and then forget: all but the mean useful gain counts as noise.
        real, imag, total = (received[:, 1:] / received[:, :1]).unbind(1)
        signal, noise = real.square() + imag.square(), noise_var * budget[:, 1:] / budget[:, :1]
        rates = rate_in_bits(self.scenario, signal, total - signal + noise)
        figures: dict[str, tuple[Floats, ...]] = {}
        for name, values in (("rate_by_location", rates), ("rate", rates @ location_weights(self.scenario)[0])):
            rate, reach = values[0].numpy(), student(groups) * np.sqrt((groups - 1) * values[1:].numpy().var(0))
            figures[name] = (rate, np.maximum(rate - reach, 0), rate + reach)
        return figures


def downlink_for(scenario: Scenario, cluster_size: int | None, dynamic: bool) -> Downlink | None:
    if cluster_size is None and dynamic:
        raise TorchuraError("dynamic_clusters needs a cluster_size")
    return None if cluster_size is None else Downlink(scenario, cluster_size, dynamic)
