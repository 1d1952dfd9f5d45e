"""The random part of a batch of slots, and what a codebook makes of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import at_precision, real_dtype, row_energy
from torchura.system.channels.arrivals import Arrivals
from torchura.system.channels.channel import Senders
from torchura.system.channels.delays import phases
from torchura.system.codebooks.codebook import Codebook, apply_matrix
from torchura.system.scenario import Scenario
from torchura.system.simulation.streams import Streams
from torchura.system.traffic import checked_activity
from torchura.system.users import Users

_LARGE_GATHER = 2**24  # entries; below this, gathering the sent codewords is cheap whatever their number


class Slot(NamedTuple):
    """The received signal `y` [L, F], the channels `x` [N, F], and which rows are `active` [N].

    With delays, `x` holds the taps, [N, D·F].
    """

    y: Tensor
    x: Tensor
    active: Tensor


def one_after_another(batch: Slot) -> Slot:
    """A batch of sequences as one of slots. Any other batch is left as it is."""
    return Slot(*(part.flatten(0, 1) for part in batch)) if batch.y.ndim == 4 else batch


class Sent(NamedTuple):
    """The channels of K sent codewords, which have J users in all.

    Attributes:
        channels: [K, D·F].
        users: The truth about each of the K. A field is None if it is the same for every codeword.
        codeword: [J], which of the K each user sent.
        arrivals: The users' paths, or None without delays.
    """

    channels: Tensor
    users: Users
    codeword: Tensor
    arrivals: Arrivals | None


class Draw(NamedTuple):
    """Everything random in a batch of slots, with only the K active rows of X. It is drawn on the host.

    Attributes:
        noise: [slots, L, F].
        rows: [K], slot·N + row of each sent codeword, ascending.
        channels: [K, D·F].
        users: The truth about each of the K. A field is None if it is the same for every codeword.
        senders: The row of X that each user sent, and how many users each slot has: [J] and [slots].
            Without delays, the users of a codeword count as one.
        arrivals: The paths of those J users, or None without delays.
        sequence: How many consecutive slots belong together, or None if each stands alone.
    """

    noise: Tensor
    rows: Tensor
    channels: Tensor
    users: Users
    senders: tuple[Tensor, list[int]]
    arrivals: Arrivals | None
    sequence: int | None = None

    def in_items(self, slot: Slot) -> Slot:
        """From arrays [slots, ...] to [sequences, slots of each, ...], if there are sequences."""
        if self.sequence is None:
            return slot
        return Slot(*(part.unflatten(0, (-1, self.sequence)) for part in slot))

    def before_codebook(self, codewords: int) -> Slot:
        """The items on the CPU, with their noise in place of y."""
        return self.in_items(Slot(self.noise, *self.dense(codewords, torch.device("cpu"))))

    def dense(self, codewords: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """X [slots, N, D·F] and which rows are active [slots, N], filled in on the device."""
        rows, channels = (part.to(device, non_blocking=device.type == "cuda") for part in (self.rows, self.channels))
        size, shape = len(self.noise) * codewords, (len(self.noise), codewords)
        x = channels.new_zeros(size, channels.shape[1]).index_copy_(0, rows, channels)
        active = torch.zeros(size, dtype=torch.bool, device=device).index_fill_(0, rows, True)
        return x.unflatten(0, shape), active.view(shape)


def draw_slots(
    scenario: Scenario,
    generators: Sequence[np.random.Generator],
    dtype: torch.dtype,
    *,
    active: np.ndarray | None = None,
    senders: Senders | None = None,
) -> Draw:
    """One slot from each generator, which gives its noise, then its active rows, then their channels.

    With traffic, a generator first gives the active rows, and for a whole sequence if there is one.
    `active` [slots, N] and the `senders` of those rows are drawn unless they are given.
    """
    activity = np.repeat(scenario.activity.detach().numpy(), scenario.codewords.numpy())
    if scenario.traffic is not None and active is None:
        active = np.concatenate([checked_activity(scenario.traffic, scenario, activity, rng) for rng in generators])
        generators = [rng for rng in generators for _ in range(scenario.sequence or 1)]
    shape = (scenario.length, scenario.total_antennas)
    noise = math.sqrt(scenario.noise_var) * Streams(generators, [1] * len(generators)).normal(shape, scenario.real)
    if active is None:
        active = np.stack([rng.random(len(activity)) < activity for rng in generators])
    rows, streams = torch.from_numpy(np.flatnonzero(active)), Streams(generators, active.sum(1).tolist())
    row = rows % len(activity)
    location = torch.bucketize(row, scenario.codewords.cumsum(0), right=True)
    channels, users, codeword, arrivals = draw_sent(scenario, location, streams, senders)
    if arrivals is not None:
        row, streams = row[codeword], streams.regrouped(codeword)
        arrivals = arrivals._replace(paths=arrivals.paths.to(dtype))
    return Draw(
        noise.to(dtype), rows, channels.to(dtype), users, (row, list(streams.sizes)), arrivals, scenario.sequence
    )


def draw_sent(scenario: Scenario, location: Tensor, streams: Streams, senders: Senders | None = None) -> Sent:
    """The true channels of K codewords at `location` [K], in double precision."""
    delays = scenario.delays
    if senders is None:
        paths = 1 if delays is None else len(delays.paths)
        senders = scenario.channel.draw_senders(scenario, location, streams, paths)
    codeword = torch.arange(len(location)) if senders.codeword is None else senders.codeword
    channels, offset, arrivals = senders.paths[:, 0], None, None
    if delays is not None:
        earliest, latest = delays.offset_range(scenario)
        each_user = streams.regrouped(codeword)
        late = earliest + (latest - earliest) * each_user.uniform(1)[0]
        travel = delays.propagation_delays(scenario, senders.position)
        if senders.position is None and delays.propagates(scenario):
            travel = travel[location[codeword]]
        errors = torch.full_like(late, delays._in_subcarriers(delays.frequency_offset))
        if delays.frequency_spread:  # drawn last, so that all else in the slot is the same with and without it
            errors += delays._in_subcarriers(delays.frequency_spread) * (2 * each_user.uniform(1)[0] - 1)
        arrivals = Arrivals(senders.paths * delays.powers.sqrt()[:, None], late[:, None] + travel, errors)
        channels, offset = arrivals.taps(scenario), late if latest > earliest else None
    if senders.codeword is None:
        return Sent(channels, Users(offset, None, senders.position), codeword, arrivals)

    count = codeword.bincount(minlength=len(location))
    strongest = torch.from_numpy(np.lexsort((row_energy(channels).numpy(), codeword.numpy())))[count.cumsum(0) - 1]
    offset, position = (None if label is None else label[strongest] for label in (offset, senders.position))
    summed = channels.new_zeros(len(location), channels.shape[1]).index_add_(0, codeword, channels)
    return Sent(summed, Users(offset, count, position), codeword, arrivals)


def receive(scenario: Scenario, codebook: Codebook, draw: Draw) -> Slot:
    """The slots of a draw as one batch on the codebook's device. Gradients reach a trainable codebook."""
    device = codebook.device

    def moved(part: Tensor) -> Tensor:
        return part.to(device, non_blocking=device.type == "cuda")

    draw = draw._replace(rows=moved(draw.rows), channels=moved(draw.channels))
    x, active = draw.dense(codebook.size, device)
    rows, sizes = moved(draw.senders[0]), draw.senders[1]
    if scenario.delays is not None and draw.arrivals is not None:
        path_phases = moved(phases(scenario.delays.path_delays(scenario), scenario.length).to(x.dtype))
        slots = zip(rows.split(sizes), *(moved(part).split(sizes) for part in draw.arrivals), strict=True)
        signals = [
            Arrivals(*users).signal(scenario.delays, at_precision(codebook.columns(sent), real_dtype(x)), path_phases)
            for sent, *users in slots
        ]
        signal = torch.stack(signals)
    elif torch.is_grad_enabled() and any(weight.requires_grad for weight in codebook.parameters()):
        signal = codebook(x)  # a gather for each slot would build a gradient of the whole codebook each time
    else:
        # A product for each slot, so that not even its rounding depends on the batch.
        parts = zip(rows.split(sizes), draw.channels.split(sizes), strict=True)
        signal = torch.stack([_flat_signal(codebook, *part, x, slot) for slot, part in enumerate(parts)])
    return draw.in_items(Slot(signal + moved(draw.noise), x, active))


def _flat_signal(codebook: Codebook, sent: Tensor, channels: Tensor, x: Tensor, slot: int) -> Tensor:
    if codebook.length * len(channels) > _LARGE_GATHER and len(channels) > codebook.gather_limit:
        return codebook(x[slot])
    columns = codebook.columns(sent)
    return columns @ channels if columns.dtype == channels.dtype else apply_matrix(columns, channels)
