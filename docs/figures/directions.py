"""Draws directions.png: the power that each component of a fitted mixture expects from each angle."""

import math
from pathlib import Path

import torch

import torchura as ura
from torchura.evaluation.reports.panels import COLOURS, NotebookFigure, save_figure

scenario = ura.Scenario([[1.0]], 0.1, codewords=256, length=48, antennas=32, noise_var=0.5, channel=ura.Rays())
slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 235, split="train").batch(range(235))
mixture = ura.CovarianceMixture(scenario).fit(slots.x[slots.active]).requires_grad_(False)

angles = torch.linspace(-90, 90, 721)
steering = torch.exp(1j * math.pi * angles.deg2rad().sin()[:, None] * torch.arange(32)) / math.sqrt(32)
spectra = ((steering @ mixture.covariances[0, :, 0]) * steering.conj()).sum(-1).real
mean = ((steering.cdouble() @ scenario.channel.antenna_correlation(scenario)[0, 0]) * steering.conj()).sum(-1).real

figure = NotebookFigure(figsize=(7, 2.7), layout="constrained")
axes = figure.subplots()
lines = axes.plot(angles, spectra.T, color=COLOURS[0], linewidth=0.6)
lines[0].set_label("Each of the 48 components")
axes.plot(angles, mean, color=COLOURS[1], linewidth=2, label="The mean covariance")
axes.set(xlabel="Angle from broadside (degrees)", ylabel="Power in the beam", xlim=(-90, 90), ylim=(0, 32))
axes.legend(loc="upper center", ncols=2, frameon=False)
save_figure(figure, Path(__file__).with_suffix(".png"))
