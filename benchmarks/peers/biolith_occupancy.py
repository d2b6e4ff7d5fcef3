"""biolith's occupancy model, with a JAX device for each chain so that it uses every core."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import numpyro

numpyro.set_host_device_count(4)

from biolith.models import occu  # noqa: E402
from biolith.utils import fit  # noqa: E402

task = json.loads(Path(sys.argv[1]).read_text())
arrays = {name: np.array(task[name], dtype=float) for name in ("site_covs", "obs_covs", "obs")}
began = time.perf_counter()
samples = fit(occu, **arrays, num_chains=4).mcmc.get_samples(group_by_chain=True)
draws = np.concatenate([np.asarray(samples[name])[:, :, 0] for name in ("beta", "alpha")], axis=-1)
Path(sys.argv[2]).write_text(json.dumps({"seconds": time.perf_counter() - began, "draws": draws.tolist()}))
