"""Run as a script, alone or as one of several processes: the same work on one device and on all must agree."""

import sys

import jax

jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])

import numpy as np  # noqa: E402

import covjax as cj  # noqa: E402
from tests.samples import OwnVariance, returns, small_wishart  # noqa: E402

Y, PANELS = returns(), np.stack([returns(seed=seed) for seed in range(5)])
EXPERTS = cj.combine(*map(OwnVariance, (1.0, 2.0, 3.0)))
WORK = {
    "sweep": lambda device: cj.sweep(lambda h: cj.loss(cj.ewma(h), Y), [10, 20, 40], device=device),
    "panels": lambda device: cj.sweep(lambda y: cj.loss(EXPERTS, y), PANELS, device=device),
    "starts": lambda device: cj.tune(OwnVariance(2.0), Y, starts=5, device=device).log_halflife,
    "experts": lambda device: cj.score(EXPERTS, Y, device=device),
    "minibatches": lambda device: cj.predict(cj.fit(small_wishart(), Y, device=device), Y, device=device).covariance,
    "paths": lambda device: cj.simulate(OwnVariance(2.0), Y, rows=3, paths=6, device=device),
}

for name, work in WORK.items():
    np.testing.assert_allclose(work("all"), work(None), rtol=1e-6, err_msg=name)
owners = cj.sweep(lambda _: jax.lax.axis_index("work"), np.zeros(8), device="all")
print(f"agreed on {len(set(owners))} devices")
