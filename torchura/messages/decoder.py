"""From the slots of a frame to the messages that were sent in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, whole
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.signatures import takes
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.estimate import Estimate
from torchura.messages.list_decoding import LOWEST_LLR, list_decode, measured_activity
from torchura.messages.tree_code import TreeCode, require_code, users_at
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_LISTED_PRIOR = 0.99  # short of 1, so that the next pass can still drop a false message
_FLAGS = ("diverged", "rescued", "mismatched", "steps")


@dataclass(frozen=True, eq=False)
class MessageList:
    """The K messages that were found in a frame, the best first. `len` gives K.

    Attributes:
        bits: [K, B], as bools.
        location: [K], whose codebook each was sent with.
        score: [K], Σ_t log(posterior / λ) over its codewords.
        estimate: The detector's `Estimate` of the T slots in the last pass: its llr, flags and steps. The channels
            of a whole frame are large, so its x has no columns.
    """

    bits: Tensor
    location: Tensor
    score: Tensor
    estimate: Estimate

    def __len__(self) -> int:
        return len(self.bits)


class MessageDecoder(nn.Module):
    """A detector and a soft list decoder, from a frame y [T, L, F] to a `MessageList`.

    At each location, a path through the code's tree scores Σ_t log(posterior_t / λ). It is a message if that
    exceeds B·log 2 − log K, and if the other messages do not explain its codewords. The activity λ and the number
    of users K are measured on the LLRs, so the scenario's activity need only be roughly right. A score that is no
    LLR is first cut at the detector's default threshold.

    Args:
        detector: Any `Detector`, whose scenario has 2^J codewords at each location.
        code: The `TreeCode` that the users encode with.
        list_size: The most paths that are kept after each section, at each location.
        passes: Decode up to so many times, each time with the codewords of the messages found so far as the
            detector's `prior`. It stops when a pass finds nothing new.
        keep: Decode from a hard list instead: so many of each location's best codewords in each slot, as in
            Fengler, Haghighatshoar, Jung and Caire, "Non-Bayesian Activity Detection, Large-Scale Fading
            Coefficient Estimation, and Unsourced Random Access with a Massive MIMO Receiver", 2021.

    Example:
        >>> code = ura.TreeCode(section_bits=6, parity=[0, 3, 3, 6, 6])
        >>> scenario = ura.Scenario([[1.0]], 0.05, codewords=64, length=16, antennas=8, noise_var=0.05)
        >>> detector = ura.EP(scenario, ura.GaussianCodebook(scenario))
        >>> y, bits, location = ura.FrameDataset(scenario, detector.codebook, code, users=3)[0]
        >>> sorted(ura.MessageDecoder(detector, code)(y).bits.tolist()) == sorted(bits.tolist())
        True
    """

    def __init__(
        self, detector: Detector, code: TreeCode, *, list_size: int = 20_000, passes: int = 1, keep: int | None = None
    ) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise TorchuraError(f"MessageDecoder wraps a Detector such as EP, got {type(detector).__name__}")
        require_code(detector.scenario, code)
        self.detector, self.code = detector, code
        self.list_size, self.passes = whole("list_size", list_size), whole("passes", passes)
        self.keep = None if keep is None else whole("keep", keep, maximum=2**code.section_bits)
        if self.passes > 1 and not takes(detector.forward, "prior"):
            raise TorchuraError(
                f"passes > 1 needs a detector that takes a prior, and {type(detector).__name__} does not"
            )
        self._require_workable()

    @property
    def scenario(self) -> Scenario:
        """The detector's."""
        return self.detector.scenario

    @property
    def codebook(self) -> Codebook:
        """The detector's."""
        return self.detector.codebook

    @torch.no_grad()
    def forward(self, y: Array) -> MessageList | list[MessageList]:
        """Decode one frame `y` [T, L, F], or a batch [frames, T, L, F] into a list."""
        y, code = as_tensor("y", y), self.code
        if y.ndim not in (3, 4) or y.shape[-3] != code.sections:
            shape = [code.sections, self.scenario.length, self.scenario.total_antennas]
            raise TorchuraError(f"y must be a frame [sections, length, antennas] = {shape}, got {list(y.shape)}")
        return self._decode(y) if y.ndim == 3 else [self._decode(frame) for frame in y]

    def _decode(self, y: Tensor) -> MessageList:
        prior, known, steps = None, 0, torch.tensor(0)
        for _ in range(self.passes):
            estimate = self._detect(y, prior)
            if estimate.steps is not None:
                steps = estimate.steps = estimate.steps + steps
            locations = list(zip(self._evidence(estimate), self.scenario.activity, strict=True))
            paths, scores = zip(*(list_decode(self.code, *each, self.list_size) for each in locations), strict=True)
            if sum(map(len, paths)) <= known:
                break
            known = sum(map(len, paths))
            prior = torch.cat([_prior(own, *each) for own, each in zip(paths, locations, strict=True)], dim=1)
        score, order = torch.cat(scores).sort(descending=True, stable=True)
        location = torch.repeat_interleave(torch.tensor([len(each) for each in paths]))
        bits, device = self.code._bits_of(torch.cat(paths)[order]), estimate.llr.device
        return MessageList(bits.to(device), location[order].to(device), score.to(estimate.llr), estimate)

    def _detect(self, y: Tensor, prior: Tensor | None) -> Estimate:
        """The detector's answer for all slots without their channels, in batches that fit."""
        size, parts = fitting_batch_size(self.detector.slot_bytes()), []
        for start in range(0, len(y), size):
            slots, told = y[start : start + size], {} if prior is None else {"prior": prior[start : start + size]}
            estimate = self.detector.require_estimate(self.detector(slots, **told), slots)
            self.detector.check_answer(estimate)
            parts.append({name: value for name in ("llr", *_FLAGS) if (value := getattr(estimate, name)) is not None})
        joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        llr = joined.pop("llr")
        frame = Estimate(estimate.x.new_zeros(*llr.shape, 0), llr, diverged=joined.pop("diverged", None))
        vars(frame).update(joined, is_llr=estimate.is_llr, default_threshold=estimate.default_threshold)
        return frame

    def _evidence(self, estimate: Estimate) -> Tensor:
        """LLRs [U, T, 2^J] on the CPU."""
        score = estimate.llr
        if not estimate.is_llr and self.keep is None:
            score = torch.where(estimate.active(self.scenario), torch.inf, -torch.inf)
        score = score.cpu().double().unflatten(1, (self.scenario.locations, -1)).transpose(0, 1)
        if self.keep is None:
            return score.clamp_min(LOWEST_LLR)
        return torch.full_like(score, -torch.inf).scatter(-1, score.topk(self.keep).indices, torch.inf)

    def _require_workable(self) -> None:
        """Refuse a profile that fails even with a perfect detector, and a list that cannot be held."""
        code, size, activity = self.code, 2**self.code.section_bits, self.scenario.activity.max()
        paths = min(self.list_size, 2**code.bits)
        children = max(min(paths, 2 ** sum(code._free[:t])) * 2**free for t, free in enumerate(code._free))
        memory = 32 * children + 24 * (paths + size) * code.sections
        require_memory(memory, f"a list of {paths:,} paths", "use a smaller list_size, or more parity bits")
        users = self.keep or math.ceil(users_at(activity, code) - 1e-6)
        wrong = code._wrong_paths(self.keep / size if self.keep else float(activity))
        cause = f"this parity profile cannot serve {users:,} users at a location: even with a perfect detector,"
        if wrong[-1] > 1:
            raise TorchuraError(
                f"{cause} {wrong[-1]:.2g} wrong paths for each true one pass every check; add parity bits, above all "
                "in the last sections, or lower the scenario's activity"
            )
        if (needed := users * (1 + max(wrong))) > self.list_size:
            raise TorchuraError(
                f"{cause} section {wrong.index(max(wrong))} has about {needed:,.0f} paths, and list_size is "
                f"{self.list_size:,}; raise that, or add parity bits up to that section"
            )


def _prior(paths: Tensor, llr: Tensor, activity: Tensor) -> Tensor:
    """[T, 2^J]: nearly 1 on the listed `paths` [K, T], and elsewhere the activity that they leave unexplained."""
    rest = measured_activity(llr.scatter(1, paths.mT, -torch.inf), activity)
    return rest.expand_as(llr).scatter(1, paths.mT, _LISTED_PRIOR)
