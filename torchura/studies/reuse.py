"""Using what exists already, such as a saved model or its scenario, in another config."""

from collections.abc import Callable

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError, warn
from torchura.detectors.detector import Detector
from torchura.detectors.transfer.weights import fits_any_network, transfer
from torchura.studies.comparison import differences, same_sizes
from torchura.system import Channel, Codebook, Delays, Scenario
from torchura.system.scenario import noise_at, require_same_shape


def changed_scenario(
    scenario: Scenario,
    *,
    snr_db: float | None = None,
    snr_rx_db: float | None = None,
    noise_var: float | None = None,
    gains: Array | None = None,
    activity: Array | None = None,
    codewords: Array | None = None,
    length: int | None = None,
    antennas: int | None = None,
    channel: Channel | None = None,
    delays: Delays | None = None,
) -> Scenario:
    """A scenario with the given values replaced. The noise is set by the transmit SNR, the received SNR, or itself."""
    if [snr_db, snr_rx_db, noise_var].count(None) < 2:
        raise TorchuraError("give only one of snr_db, snr_rx_db and noise_var")
    sizes = {"codewords": codewords, "length": length, "antennas": antennas}
    changes = sizes | {
        "noise_var": noise_var,
        "gains": gains,
        "activity": activity,
        "channel": channel,
        "delays": delays,
    }
    scenario = scenario.replace(**{name: value for name, value in changes.items() if value is not None})
    if snr_db is not None:
        return scenario.replace(noise_var=noise_at("snr_db", snr_db, scenario.length))
    if snr_rx_db is not None:
        return scenario.replace(noise_var=_strongest_link(scenario) * noise_at("snr_rx_db", snr_rx_db, scenario.length))
    return scenario


def _strongest_link(scenario: Scenario) -> float:
    """As `Scenario.from_positions` takes it: by the path loss, where the gains may since have been averaged."""
    geometry = scenario.geometry
    if geometry is None or geometry.path_loss is None:
        return float(scenario.gains.max())
    return float(geometry.gains(geometry.locations, geometry.path_loss).max())


def placed(
    model: Detector, scenario: Scenario, carry_over: bool | None, codebook: Callable[[], Codebook | None]
) -> Detector:
    """A model on the network `scenario`: carried over to it, or only told its noise level.

    Args:
        model: It may be changed.
        scenario: The network.
        carry_over: By default, only if its weights fit any network or the sizes differ.
        codebook: Gives the one to use if the model's own does not fit.
    """
    found = differences(model.scenario, scenario)
    news = f"the model was made for another network, which differs in {'; '.join(found)}."
    if carry_over is None:
        carry_over = fits_any_network(model) or not same_sizes(model.scenario, scenario)
    if found and carry_over:
        warn(f"{news} It is carried over to this one")
        fits = (model.codebook.length, model.codebook.size) == (scenario.length, scenario.total_codewords)
        return transfer(model, scenario, None if fits else codebook())
    require_same_shape(scenario, model.scenario, "with transfer: false, the config's scenario and the model's")
    if found:
        warn(f"{news} It still assumes its own; to carry it over to this one, set transfer=true")
    # The noise level is no learned quantity, and a receiver is told it wherever it runs.
    told_the_noise = model.scenario.replace(noise_var=scenario.noise_var)
    for module in model.modules():
        if isinstance(module, Detector):
            module.assume(told_the_noise)
    return model
