"""A PRACH receiver that is set up by the standard's parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.checks import Array, as_tensor, number, require_finite
from torchura._core.errors import TorchuraError
from torchura._core.tensors import power
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.pursuit import MatchingPursuit
from torchura.prach.formats import BASIC_RATE, find_format, index_in
from torchura.prach.impairments import distortions, without_spurs
from torchura.system import scenarios
from torchura.system.channels.delays import Delays
from torchura.system.codebooks.dense import DenseCodebook
from torchura.system.codebooks.preambles import PRACHCodebook

_PREAMBLES = 64
_CARRIER_ERROR = 400.0  # Hz, which TS 38.104 tests an unrestricted set with
_FAST_CARRIER_ERROR = 1.1  # subcarriers; it tests restricted set A with 1340 Hz at 1.25 kHz
# The paths that are expected: like those of TDLC300, a tight cluster and a faint tail. Later ones are found one by one.
_LONGEST_PATH, _PATH_POWERS = 1.6e-6, [0.3**path + 0.003 for path in range(12)]
_EARLY = 2.0  # samples by which the window starts early, since the receiver's own timing is never exact
# Noise gives an LLR above t with a chance below exp(−t). The pursuit spreads its prior over 90 dB of gain, of which
# only a sliver gives an LLR near t, so the chance is lower by this factor at least (`make prach` checks it).
_SLIVER = 150
_OVERSAMPLING = 64  # of the impulse response whose peak is the delay


class Preamble(NamedTuple):
    """A detected preamble.

    Attributes:
        index: From 0 to 63.
        delay: Of the strongest path, in seconds. It is negative for a user who is early.
        timing_advance: The delay in the steps of the random-access response, 0.52 µs on a 15 kHz carrier, and at
            least 0.
        snr_db: On one subcarrier at one antenna, in one repetition.
    """

    index: int  # type: ignore[assignment]
    delay: float
    timing_advance: int
    snr_db: float


class PRACHCell:
    """The PRACH of one LTE or 5G NR cell, and its receiver: from the IQ samples of an occasion to the preambles in it.

    The parameters are those of 3GPP TS 38.211, section 6.3.3, and TS 36.211, section 5.7. The samples must have the
    centre of the carrier at DC. Finding where an occasion starts is up to the caller.

    Each preamble is searched over N_CS samples of delay, or over the prefix if N_CS is 0. That window starts an
    eighth of its length early, and at most 2 samples. A sample here is 1/(L · spacing) seconds.

    Args:
        standard: "nr" or "lte".
        format: "0" to "3"; in NR also "A1" to "A3", "B1" to "B4", "C0" and "C2".
        sample_rate: In Hz, a multiple of the spacing.
        carrier_prbs: The resource blocks of the uplink carrier.
        offset_prbs: The PRACH's first resource block, counted from the carrier's lowest: prach-FreqOffset in LTE, and
            in NR msg1-FrequencyStart plus the start of the bandwidth part.
        root_index: prach-RootSequenceIndex.
        zero_correlation_config: zeroCorrelationZoneConfig, which selects N_CS.
        antennas: Of the receiver.
        spacing: msg1-SubcarrierSpacing in Hz, for a short format. By default the carrier's, where that is allowed.
        carrier_spacing: The subcarrier spacing of the uplink carrier, in Hz.
        restricted: Whether the cell uses restricted set A, which LTE calls highSpeedFlag.
        length: 139, 571 or 1151, for a short format. By default 139.
        frequency_index: Which of the msg1-FDM occasions side by side, from 0.
        prefix: The samples of the cyclic prefix, if not the table's. That of a short format is 0.52 µs longer for
            each start of a half subframe that the occasion covers.
        frequency_spread: The largest carrier error of a user, in Hz. By default 400, or 1.1 subcarriers if restricted.
        false_alarms: The share of occasions of noise alone in which `detect` may find a preamble, up to 0.01.

    Attributes:
        waveform: The `PRACHWaveform`.
        codebook: The 64 preambles, a `PRACHCodebook`, whose `shift` is N_CS.
        scenario: One user an occasion on average, at 0 dB with 6 dB of shadowing, with this window and carrier
            error and a little multipath.

    Example:
        >>> cell = ura.PRACHCell(
        ...     format="A1", sample_rate=3.84e6, carrier_prbs=12, offset_prbs=0, root_index=0, zero_correlation_config=9
        ... )
        >>> iq = cell.waveform.modulate(cell.codebook.matrix[:, [42]])
        >>> [preamble.index for preamble in cell.detect(iq)]
        [42]
    """

    def __init__(
        self,
        *,
        standard: str = "nr",
        format: str = "0",
        sample_rate: float,
        carrier_prbs: int,
        offset_prbs: int,
        root_index: int,
        zero_correlation_config: int,
        antennas: int = 1,
        spacing: float | None = None,
        carrier_spacing: float = 15e3,
        restricted: bool = False,
        length: int | None = None,
        frequency_index: int = 0,
        prefix: int | None = None,
        frequency_spread: float | None = None,
        false_alarms: float = 1e-3,
    ) -> None:
        if restricted not in (True, False):
            raise TorchuraError(f"restricted must be true, for set A, or false; got {restricted!r}")
        self._format = shape = find_format(standard, format, length, spacing, carrier_spacing)
        self.waveform = shape.waveform(sample_rate, carrier_prbs, offset_prbs, frequency_index, prefix)
        self.sample_rate = float(sample_rate)
        shift = shape.cyclic_shift(zero_correlation_config, restricted)
        root_index = index_in("root_index", root_index, shape.length - 1)
        if frequency_spread is None:
            frequency_spread = _FAST_CARRIER_ERROR * shape.spacing if restricted else _CARRIER_ERROR

        self._sample = 1 / (shape.length * shape.spacing)
        span = shift * self._sample or min(shape.prefix, 0.9 / shape.spacing)
        early = min(span / 8, _EARLY * self._sample)
        self._window = (-early, span - early)
        # Paths that reach much further than the early margin would let a user pass for one on the next preamble.
        paths = torch.linspace(0, min(_LONGEST_PATH, 3 * early), len(_PATH_POWERS), dtype=torch.float64)
        delays = Delays(
            paths,
            _PATH_POWERS,
            earliest=-early,
            latest=span - early,
            subcarrier_spacing=shape.spacing,
            frequency_spread=frequency_spread,
        )
        self.scenario = scenarios.prach(activity=1 / _PREAMBLES, length=shape.length, antennas=antennas, delays=delays)
        self.codebook = PRACHCodebook(self.scenario, root_index, shift, restricted=restricted)

        # A carrier error turns each repetition against the last, so that their sum can vanish. The pursuit gets the
        # few combinations of them that hold nearly all of any user's power, as if they were radio units.
        lag = torch.arange(shape.repetitions, dtype=torch.float64)
        gains, combinations = torch.linalg.eigh(torch.sinc(2 * frequency_spread / shape.spacing * (lag - lag[:, None])))
        useful = gains > 0.02 * shape.repetitions
        self._combinations = combinations[:, useful].flip(1) + 0j
        odds = _SLIVER * number("false_alarms", false_alarms, 1e-12, 0.01) / _PREAMBLES
        self._searched = self.scenario.replace(gains=gains[useful].flip(0)[None], activity=odds / (1 + odds))
        self._pursuits: dict[int, MatchingPursuit] = {}

    def __repr__(self) -> str:
        return f"PRACHCell({self.waveform}, root_index={self.codebook.root_index}, N_CS={self.codebook.shift})"

    @torch.no_grad()
    def detect(self, iq: Array, *, detector: Detector | None = None) -> list[Preamble]:
        """The preambles in one occasion, in order of index.

        Neither the scale nor the noise level matters. Dead antennas are left out, and spurs are clipped. A preamble
        is dropped if it looks like the IQ image or the phase noise of one that is at least 25 dB stronger.

        Args:
            iq: Complex samples [samples, antennas] from the start of the prefix, or real ones with a last axis (I, Q).
                One antenna needs no axis. They may end early by up to the prefix, and may go on after the occasion.
            detector: One built on `scenario` and `codebook`, to use in place of `MatchingPursuit`. It gets the mean of
                the repetitions, scaled to the scenario's noise, and decides by its default threshold.
        """
        symbols, early = self._symbols(iq)
        pursuit = self._pursuit(early)
        y = without_spurs(torch.einsum("rlm,rb->lbm", symbols, self._combinations).flatten(1))
        estimate = pursuit(y.to(torch.complex64))
        assert estimate.effective_noise is not None
        whitening = estimate.effective_noise.double().rsqrt().nan_to_num(posinf=0)
        if detector is None:
            return self._preambles(estimate, estimate.active(self._searched), whitening)
        if not isinstance(detector, Detector) or detector.scenario.columns != self.scenario.columns:
            raise TorchuraError("detector must be a Detector that was built on cell.scenario and cell.codebook")
        y = without_spurs(symbols.sum(0) / math.sqrt(len(symbols))) * self.waveform._advance(early)[:, None]
        whitening, deviation = whitening[: y.shape[1]], math.sqrt(detector.assumed_noise_var)
        estimate = detector.decode((y * whitening * deviation).to(detector.codebook.dtype))
        return self._preambles(estimate, estimate.active(detector.scenario), (whitening > 0) / deviation)

    def _symbols(self, iq: Array) -> tuple[Tensor, int]:
        """Each repetition [R, L, F] at a scale near 1, and by how many samples its FFT starts early."""
        given, antennas = as_tensor("iq", iq), self.scenario.antennas
        samples = given[: self.waveform.samples].cpu() if given.ndim else given
        if not samples.is_complex() and samples.ndim > 1 and samples.shape[-1] == 2:
            samples = torch.view_as_complex(samples.double().contiguous())
        samples = samples[:, None] if samples.ndim == 1 else samples
        if not samples.is_complex() or samples.shape[1:] != (antennas,):
            raise TorchuraError(
                f"iq must be one occasion of complex samples of shape [{self.waveform.samples}, {antennas}], "
                f"or real ones with a last axis (I, Q); got {given.dtype} {list(given.shape)}"
            )
        require_finite("iq", samples)
        symbols, early = self.waveform._symbols(samples.to(torch.complex128))
        return symbols / (float(symbols.abs().max()) or 1), early

    def _pursuit(self, early: int) -> MatchingPursuit:
        """An early FFT delays the preambles. Undoing that in y would also shift the turn of a carrier error."""
        if early not in self._pursuits:
            late = self.codebook.matrix.cpu() * self.waveform._advance(-early)[:, None]
            self._pursuits = {early: MatchingPursuit(self._searched, DenseCodebook(late.to(torch.complex64)))}
            self._pursuits[early]._checks_answers = False  # what is left of a clipped spur does no harm
        return self._pursuits[early]

    def _preambles(self, estimate: Estimate, active: Tensor, whitening: Tensor) -> list[Preamble]:
        """`whitening` [F] scales each column of y to unit noise."""
        shape, scenario = self._format, self.scenario
        live = (whitening[: scenario.antennas] > 0).sum()
        step = 16 / BASIC_RATE * 15e3 / shape.carrier_spacing
        rows = active.nonzero()[:, 0].cpu()
        taps = estimate.x.cpu()[rows].unflatten(1, (scenario.taps, -1)) * whitening
        responses = scenario.tap_basis @ taps.to(torch.complex128)
        signals = self.codebook.matrix.cpu().mT[rows, :, None] * responses
        genuine = ~distortions(signals.unflatten(2, (-1, scenario.antennas)), self.waveform)
        preambles = []
        for index, response in zip(rows[genuine].tolist(), responses[genuine], strict=True):
            lags, profile = self._over_window(response, _OVERSAMPLING)
            delay = float(lags[profile.argmax()])
            snr = power(response).sum() / (shape.length**2 * shape.repetitions * live)
            preambles.append(Preamble(index, delay, max(round(delay / step), 0), float(10 * snr.log10())))
        return preambles

    def _over_window(self, responses: Tensor, oversampling: int) -> tuple[Tensor, Tensor]:
        """Delays [T] in seconds, and the power [..., T] at each in frequency responses [..., L, F]."""
        size = 2 ** math.ceil(math.log2(oversampling * self._format.length))
        first, last = (round(edge * self._format.spacing * size) for edge in self._window)
        lags = torch.arange(first, last + 1)
        impulse = torch.fft.ifft(responses, size, dim=-2, norm="forward")[..., lags % size, :]
        return lags.double() / (self._format.spacing * size), power(impulse).sum(-1)

    def _correlation(self, iq: Array) -> tuple[Tensor, Tensor]:
        """Delays [T] as shares of the window, and each preamble's correlation [64, T] over the median of all."""
        symbols, early = self._symbols(iq)
        y = (symbols * self.waveform._advance(early)[:, None]).transpose(0, 1).flatten(1)
        profiles = [self._over_window(preamble.conj()[:, None] * y, 2) for preamble in self.codebook.matrix.mT.cpu()]
        correlation = torch.stack([profile for _, profile in profiles])
        return self._share_of_window(profiles[0][0]), correlation / correlation.median()

    def _share_of_window(self, delay: Tensor) -> Tensor:
        return (delay - self._window[0]) / (self._window[1] - self._window[0])
