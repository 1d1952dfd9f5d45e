"""Carrying what a detector has learned to another network."""

import copy
import re
from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError, warn
from torchura.detectors.detector import Detector
from torchura.detectors.transfer.rebuilding import Rebuilder
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.scenario import Scenario

_Detector = TypeVar("_Detector", bound=Detector)
_MOST_NAMED = 8


def transfer(detector: _Detector, scenario: Scenario, codebook: Codebook | None = None) -> _Detector:
    """A new detector of the same kind for another network, with what `detector` has learned. That one is unchanged.

    The new one assumes the gains, activity and noise of `scenario`. A `SharedDenoiser` and the layers' scalars fit
    any network. Weights that belong to each location fit a new length or codebook size. A warning names whatever
    does not fit, and that starts untrained.

    Args:
        detector: One of ours, or one whose class keeps its constructor's arguments as attributes of the same names.
        scenario: The new network.
        codebook: By default the detector's own if it fits, or else a new one of the same kind and seed.

    Example:
        >>> old, new = ura.scenarios.wyner(length=64, codewords=64), ura.scenarios.spread()
        >>> detector = ura.AMP(old, ura.GaussianCodebook(old), denoiser=ura.SharedDenoiser(old))
        >>> ura.transfer(detector, new).scenario.radio_units
        12
    """
    moved, lost = _transferred(detector, scenario, codebook, share=False)
    if lost:
        warn(f"this does not fit the new network, and was not carried over: {_listed(lost)}")
    local = [
        type(each).__name__
        for name, each in detector.named_modules()
        if getattr(each, "_has_location_weights", False) and not any(path.startswith(f"{name}.") for path in lost)
    ]
    if local and not _equal(scenario.gains, detector.scenario.gains):
        warn(
            f"{local[0]} has learned each location of a network with other gains, so it may do worse here than an "
            "untrained detector; train it again, or use a SharedDenoiser"
        )
    return moved


def fits_any_network(detector: Detector) -> bool:
    """Whether its denoisers were made to be transferred."""
    return bool(detector.denoisers) and all(getattr(each, "_fits_any_network", False) for each in detector.denoisers)


def sharing_weights(detector: Detector, scenario: Scenario) -> Detector:
    """A detector for `scenario` whose parameters are the very ones of `detector`, so that one run trains both."""
    if scenario is detector.scenario:
        return detector
    moved, lost = _transferred(detector, scenario, None, share=True)
    trained = {name for name, each in detector.named_parameters(remove_duplicate=False) if each.requires_grad}
    if unfit := [name for name in lost if name in trained]:
        raise TorchuraError(
            f"training on several scenarios needs weights that fit them all, and these do not: {_listed(unfit)}; "
            "use a SharedDenoiser (kind: shared) and a codebook that is not trained"
        )
    return moved


def _transferred(
    detector: _Detector, scenario: Scenario, codebook: Codebook | None, share: bool
) -> tuple[_Detector, list[str]]:
    """The new detector, and the names of what it lacks."""
    if not isinstance(detector, Detector):
        raise TorchuraError(f"only a Detector can be transferred, not {type(detector).__name__}")
    if not isinstance(scenario, Scenario):
        raise TorchuraError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    old = detector.codebook
    keeps_codebook = codebook is old or (codebook is None and _fits(old, scenario))
    if keeps_codebook:
        codebook = copy.deepcopy(old) if list(old.parameters()) and not share else old
    elif codebook is None:
        codebook = Rebuilder(scenario, None).codebook_like(old)
    require_fit(scenario, codebook)

    rebuilder = Rebuilder(scenario, codebook)
    moved = rebuilder.detector_like(detector)
    # What is built differently for the two networks, such as the gains, belongs to the network.
    as_built = _state(Rebuilder(detector.scenario, old).detector_like(detector))
    fresh, lost = _state(moved), rebuilder.dropped
    if not keeps_codebook:
        lost += [f"codebook.{name}" for name, _ in old.named_parameters()]
    # All is judged before anything is carried, since several names may stand for one weight.
    fitting = {}
    for name, value in _state(detector).items():
        is_neutral = name in fresh and name in as_built and _equal(fresh[name], as_built[name])
        if is_neutral and fresh[name].shape == value.shape:
            fitting[name] = value
        elif isinstance(value, nn.Parameter) or (name in fresh and not _equal(value, as_built.get(name, value))):
            lost.append(name)
    for path, module in detector.named_modules():
        if getattr(module, "_transfers_whole", False) and any(name.startswith(f"{path}.") for name in lost):
            fitting = {name: value for name, value in fitting.items() if not name.startswith(f"{path}.")}
    for name, value in fitting.items():
        _carry(moved, name, value, share)
    return moved.train(detector.training), lost


def _state(detector: Detector) -> dict[str, Tensor]:
    """Its parameters and stored buffers, without the codebook's."""
    of_codebook = {id(each) for each in detector.codebook.state_dict(keep_vars=True).values()}
    state = detector.state_dict(keep_vars=True).items()
    return {name: each for name, each in state if isinstance(each, Tensor) and id(each) not in of_codebook}


def _carry(detector: Detector, name: str, value: Tensor, share: bool) -> None:
    path, _, attribute = name.rpartition(".")
    owner = detector.get_submodule(path)
    if share and isinstance(value, nn.Parameter):
        setattr(owner, attribute, value)
        return
    target = getattr(owner, attribute)
    target.data = value.detach().to(target.device, copy=True)  # setting the data keeps weights that layers share
    target.requires_grad_(value.requires_grad)


def _equal(one: Tensor, other: Tensor) -> bool:
    """To single precision, which one of them may have been cast to."""
    if one.shape != other.shape:
        return False
    one, other = (each.detach().cpu().to(torch.complex128) for each in (one, other))
    return torch.allclose(one, other, rtol=1e-6, atol=0)


def _fits(codebook: Codebook, scenario: Scenario) -> bool:
    sizes = (codebook.length, codebook.size) == (scenario.length, scenario.total_codewords)
    return sizes and (codebook.real or not scenario.real)


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(re.sub(r"\.\d+\.", ".", name) for name in names))  # one name for all layers
    return ", ".join(distinct[:_MOST_NAMED]) + (", ..." if distinct[_MOST_NAMED:] else "")
