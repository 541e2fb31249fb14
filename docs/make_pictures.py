"""Write the manual's pictures: python docs/make_pictures.py."""

from pathlib import Path

import jax
import numpy as np

import jaxekf as jx

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    images = Path(__file__).with_name("images")
    study = jx.monte_carlo(jx.systems.reactor(), runs=100_000)
    jx.plots.rmse(study).figure.savefig(images / "reactor.png", dpi=110)
    sizes = {"errors": np.geomspace(0.03, 5, 16), "noises": np.geomspace(1e-3, 10, 12)}
    result = jx.stability_map(jx.systems.oscillator(), **sizes, runs=256)
    jx.plots.stability_map(result).figure.savefig(images / "stability-map.png", dpi=110)
    slips = jx.tail_probability(jx.systems.phase_tracker(0.5), np.pi)["EKF"]
    jx.plots.failure(slips.most_likely()).figure.savefig(images / "failure.png", dpi=110)
