"""Draws how_it_works.png: AMP on one slot, with and without its Onsager term."""

from pathlib import Path

import numpy as np
import torch
from scipy.stats import norm

import torchura as ura
from torchura.evaluation.reports.panels import Panel, Series, draw, save_figure

ITERATIONS, SHOWN = 10, 3
scenario = ura.Scenario([[1.0]], 0.1, codewords=8192, length=2048, antennas=2, noise_var=0.01)
codebook, denoiser = ura.GaussianCodebook(scenario), ura.BernoulliGaussian(scenario)
y, truth, active = ura.SlotDataset(scenario, codebook)[0]

errors = Panel("Error r − x of the active rows, over √(c/2)", "Density", title=f"Iteration {SHOWN}", log_y=False)
mse = Panel("Iteration", "MSE", title="One slot of 2048 symbols and 8192 codewords")
steps = range(1, ITERATIONS + 1)
for colour, (name, onsager) in enumerate((("AMP", 1), ("without the Onsager term", 0))):
    x, z, curve = 0, y, []
    for t in steps:
        r, c = x + codebook.adjoint(z), z.abs().square().mean().expand(2)
        x, _, slope = ura.with_jacobian(denoiser, r, c)
        z = y - codebook(x) + onsager * z * slope / scenario.length
        curve.append(float((x - truth).abs().square().sum() / scenario.length))
        if t == SHOWN:
            scaled = torch.view_as_real((r - truth)[active] / (c / 2).sqrt()).flatten()
            counts, edges = np.histogram(scaled, 24, (-6, 6))
            density = counts / len(scaled) / np.diff(edges)
            errors.series.append(Series(name, (edges[1:] + edges[:-1]) / 2, density, "measured", colour))
    mse.series.append(Series(name, steps, curve, "measured", colour))
grid = np.linspace(-6, 6, 200)
errors.series.append(Series("state evolution", grid, norm.pdf(grid), colour=2))
mse.series.append(Series("state evolution", steps, ura.predict(scenario, ITERATIONS).mse.tolist(), colour=2))
save_figure(draw(errors, mse), Path(__file__).with_suffix(".png"))
