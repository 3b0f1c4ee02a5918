"""Lorenz-96's Green's function, beside the quasi-Gaussian estimate of the fluctuation–dissipation theorem.

That estimate is C(t) C(0)⁻¹, from the lagged covariance of the unperturbed system. It is exact only if the equilibrium
is Gaussian.
"""

import numpy as np
import statstoch as ss

eq = ss.load_model("lorenz96").equilibrium
green = ss.linear_response(eq, duration=2.0, sample_dt=0.05)

path = ss.trajectory(eq.system, eq.sample(32_768, dtype="float32"), dt=0.01, steps=200, every=5) - eq.mean_field
lagged = path.swapaxes(1, 2) @ path[0] / path.shape[1]
estimate = lagged @ np.linalg.inv(lagged[0])
# Every site is alike, so the impulses at all of them are averaged.
estimate = np.mean([np.roll(estimate[:, :, site], -site, axis=1) for site in range(40)], axis=0)

at_first_site = green[["mean_field", "mean_field_error"]].sel(forced_site=0)
quasi_gaussian = at_first_site[["mean_field"]].copy(data={"mean_field": estimate})
error = np.linalg.norm(estimate - at_first_site.mean_field) / np.linalg.norm(at_first_site.mean_field)
print(f"The quasi-Gaussian estimate has a relative RMS error of {error:.0%}.")

figure = ss.plot(at_first_site, reference=quasi_gaussian)
figure.suptitle("The response to an impulse at site 0, over the quasi-Gaussian estimate (grey)")
figure.savefig("greens_function.png")
