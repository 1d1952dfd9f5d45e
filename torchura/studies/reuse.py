"""Using a saved model in another config."""

from collections.abc import Callable

from torchura._core.errors import warn
from torchura.detectors.detector import Detector
from torchura.detectors.transfer.weights import fits_any_network, transfer
from torchura.studies.comparison import differences, same_sizes
from torchura.system import Codebook, Scenario
from torchura.system.scenario import require_same_shape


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
