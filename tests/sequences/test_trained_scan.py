import numpy as np
import pytest

from benchmarks import models, selective


@pytest.mark.skipif(not models.DATA.is_dir(), reason="The real models are absent.")
def test_a_mamba_scan_reaches_its_known_error():
    with np.load(models.DATA / "mamba_scan.npz") as file:
        scan = {name: file[name].astype(float) for name in file}
    assert 0.2 < selective.pooled_reduction(scan, 1) <= 0.25637
