"""Simulated frames, and the count of the messages that a decoder loses in them."""

import copy
import math
import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchura._core.checks import Array, array, number, per_location, require
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.random import generator, normal
from torchura._core.tensors import signal_dtype
from torchura.evaluation.batches import Source
from torchura.evaluation.scored import Score
from torchura.messages.decoder import MessageDecoder, MessageList
from torchura.messages.tree_code import TreeCode, require_code, users_at
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.simulation.draws import Draw, draw_sent, receive
from torchura.system.simulation.slots import SlotDataset
from torchura.system.simulation.streams import Streams

_MESSAGES, _USERS, _FADING, _NOISE = range(4)  # a frame's random streams; these numbers are part of what a seed means


class Frame(NamedTuple):
    """The received slots `y` [T, L, F], and the `bits` [K, B] and the `location` [K] of each user."""

    y: Tensor
    bits: Tensor
    location: Tensor


def frame_scenario(
    scenario: Scenario, code: TreeCode, *, users: Array | None = None, ebn0_db: float | None = None, energy: float = 1.0
) -> Scenario:
    """The scenario with the activity of so many users, and with the noise of an Eb/N0.

    For K users at a location, λ = 1 − (1 − 2^−J)^K. Eb/N0 = T·E / (B·N0) is the energy that a user sends for each
    message bit, so it is what one antenna receives at a gain of 1. N0 is σ², or 2σ² if signals are real.

    Args:
        scenario: With 2^J codewords at each location.
        code: Gives J, T and B.
        users: As for `FrameDataset`. None keeps the activity.
        ebn0_db: Eb/N0 in dB. None keeps the noise.
        energy: E, the mean energy of a codeword.

    Example:
        >>> scenario = ura.Scenario([[1.0]], 0.5, codewords=16, length=8, antennas=2, noise_var=1)
        >>> scenario = ura.frame_scenario(scenario, ura.TreeCode(4, [0, 4]), users=1, ebn0_db=10)
        >>> round(scenario.activity.item(), 4), round(scenario.noise_var, 4)
        (0.0625, 0.05)
    """
    require_code(scenario, code)
    if users is not None:
        mean = _mean_users(scenario, code, users)
        # A scenario has no silent location, so one without users is taken to have one in a thousand frames.
        activity = 1 - (1 - 2.0**-code.section_bits) ** mean.clamp_min(1e-3)
        require("users", mean, activity < 1, f"be few enough for {2**code.section_bits:,} codewords")
        scenario = scenario.replace(activity=activity)
    if ebn0_db is not None:
        bit = _bit_energy(scenario, code, number("energy", energy, 0, strict=True))
        scenario = scenario.replace(noise_var=bit / 10 ** (number("ebn0_db", ebn0_db, -300, 300) / 10))
    return scenario


class FrameDataset(Dataset[Frame]):
    """Random frames, each a pure function of (seed, index), at the codebook's precision and device.

    Each user sends a random message in the T slots of a frame, with its location's codebook. It keeps its position,
    shadowing and timing. Users who pick the same codeword collide, and their channels add.
    `evaluate(decoder, frames)` reports "pupe", the share of users whose message is not listed at their location,
    and "false_messages", the share of the list that nobody sent.

    Args:
        scenario: The network, whose `channel` the users follow. It has 2^J codewords at each location.
        codebook: [L, N].
        code: The `TreeCode` that the users encode with.
        size: How many frames there are.
        users: The number at each location, [U]; or their total, and then each picks a location at random, in
            proportion to its traffic. By default they are Poisson in number, as the scenario's activity implies.
        seed: The same seed gives the same messages, channels and noise, with any codebook and noise level.
        poisson: Whether `users` is the mean of a Poisson number.
        hold_fading: Keep each user's fading over the frame. By default it is independent between slots.

    Example:
        >>> scenario = ura.scenarios.wyner(length=16, codewords=16, antennas=2)
        >>> code = ura.TreeCode(section_bits=4, parity=[0, 2, 4])
        >>> frames = ura.FrameDataset(scenario, ura.GaussianCodebook(scenario), code, users=[2, 1])
        >>> frames[0].y.shape, frames[0].bits.shape, frames[0].location
        (torch.Size([3, 16, 4]), torch.Size([3, 6]), tensor([0, 0, 1]))
    """

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        code: TreeCode,
        size: int = 10,
        users: Array | None = None,
        seed: int = 1,
        *,
        poisson: bool = False,
        hold_fading: bool = False,
    ) -> None:
        self._slots = SlotDataset(scenario, codebook, size, seed)
        if scenario.traffic is not None:
            raise TorchuraError(
                "the messages decide which codewords a frame holds, so its scenario cannot have traffic"
            )
        require_code(scenario, code)
        self.scenario, self.codebook, self.code = self._slots.scenario, codebook, code
        self.size, self.seed = self._slots.size, self._slots.seed
        self.users = None if users is None else array("users", users)
        self.poisson, self.hold_fading = bool(poisson) or users is None, bool(hold_fading)
        self._mean = _mean_users(self.scenario, code, users).numpy()
        if self.users is not None and not poisson:
            require("users", self.users, self.users % 1 == 0, "be whole, unless poisson=True")
        samples = code.sections * scenario.length * scenario.total_antennas
        entries = samples + self._mean.sum() * (scenario.columns + code.bits)
        require_memory(32 * entries, "one frame", "use fewer users or antennas")
        self._single = self.scenario
        if getattr(scenario.channel, "collisions", False):  # here the messages decide who collides
            channel = copy.copy(scenario.channel)
            vars(channel).update(collisions=False, max_users=None, count_law=None)
            self._single = self.scenario.replace(channel=channel)

    def __len__(self) -> int:
        return self.size

    @property
    def ebn0_db(self) -> float:
        """Eb/N0 in dB, as `frame_scenario` defines it, with the codebook's own energy."""
        bit = _bit_energy(self.scenario, self.code, float(self.codebook.energies().detach().mean()))
        return 10 * math.log10(bit / self.scenario.noise_var) if self.scenario.noise_var else math.inf

    @torch.no_grad()
    def __getitem__(self, index: int) -> Frame:
        if not -self.size <= operator.index(index) < self.size:
            raise IndexError(f"frame {index} is out of range for {self.size} frames")
        index = operator.index(index) % self.size
        rng = generator(self.seed, "test", index, _MESSAGES)
        location = torch.repeat_interleave(torch.from_numpy(self._counts(rng)))
        bits = torch.from_numpy(rng.integers(2, size=(len(location), self.code.bits), dtype=bool))
        rows = self.code.encode(bits) + 2**self.code.section_bits * location[:, None]
        y = torch.stack([self._slot(index, section, location, sent) for section, sent in enumerate(rows.mT)])
        return Frame(y, bits.to(y.device), location.to(y.device))

    def _counts(self, rng: np.random.Generator) -> np.ndarray:
        """The users of each location."""
        if self.poisson or self.users is None:
            return rng.poisson(self._mean)
        if self.users.numel() > 1 or not self._mean.any():
            return self._mean.astype(np.int64)
        return rng.multinomial(round(self._mean.sum()), self._mean / self._mean.sum())

    def _slot(self, index: int, section: int, location: Tensor, sent: Tensor) -> Tensor:
        """y [L, F], if the users at `location` [K] send the rows `sent` [K]."""
        scenario, codebook = self._single, self._slots._readable_codebook()
        keys = (_USERS,), (_FADING, 0 if self.hold_fading else section), (_NOISE, section)
        lasting, fading, noise_rng = (generator(self.seed, "test", index, *key) for key in keys)
        channels, users, _, arrivals = draw_sent(scenario, location, Streams([lasting], [len(sent)], fading=[fading]))
        shape = (1, scenario.length, scenario.total_antennas)
        noise = math.sqrt(scenario.noise_var) * normal(noise_rng, shape, scenario.real)
        dtype = signal_dtype(codebook.energy.dtype, scenario.real)
        rows, row = sent.unique(return_inverse=True)
        channels = channels.new_zeros(len(rows), channels.shape[1]).index_add_(0, row, channels)
        if arrivals is None:
            sent = rows
        else:
            arrivals = arrivals._replace(paths=arrivals.paths.to(dtype))
        draw = Draw(noise.to(dtype), rows, channels.to(dtype), users, (sent, [len(sent)]), arrivals)
        return receive(scenario, codebook, draw).y[0]

    @property
    def _notes(self) -> tuple[str, ...]:
        users = f"{self._mean.sum():.4g} users{' on average' * self.poisson}"
        return (f"Frames: {self.code.sections} slots, {users}, {self.code.bits} bits, Eb/N0 {self.ebn0_db:z.2f} dB.",)

    def _score(self, module: nn.Module, index: int) -> Score:
        if not isinstance(module, MessageDecoder):
            raise TorchuraError(f"frames need a MessageDecoder(detector, code), got {type(module).__name__}")
        if repr(module.code) != repr(self.code):
            raise TorchuraError(f"the frames were sent with {self.code}, but the decoder has {module.code}")
        if not index:
            Source(self._slots, module.detector, "the frames")  # which compares the sizes and the codebooks
        frame = self[index]
        found = module(frame.y)
        sent, listed = _messages(frame), _messages(found)
        true = set(sent) & set(listed)
        missed, false = (sum(message not in true for message in each) for each in (sent, listed))
        return Score(found.estimate, {"pupe": (missed, len(sent)), "false_messages": (false, len(listed))})


def _messages(of: Frame | MessageList) -> list[tuple[int, ...]]:
    return [(location, *bits) for location, bits in zip(of.location.tolist(), of.bits.tolist(), strict=True)]


def _mean_users(scenario: Scenario, code: TreeCode, users: Array | None) -> Tensor:
    """[U]."""
    traffic = users_at(scenario.activity.detach(), code)
    if users is None:
        return traffic
    given = per_location("users", users, scenario.locations)
    require("users", given, given >= 0, "not be negative")
    return given if array("users", users).numel() > 1 else given * traffic / traffic.sum()


def _bit_energy(scenario: Scenario, code: TreeCode, energy: float) -> float:
    """σ² at an Eb/N0 of 1."""
    return code.sections * energy / code.bits / (2 if scenario.real else 1)
