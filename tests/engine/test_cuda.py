import re

import jax
import pytest

from benchmarks.gpu import MODELS, PROCESSES, programs


@pytest.mark.parametrize("name", [*MODELS, *PROCESSES])
def test_every_sampler_lowers_for_cuda_with_no_host_callback(name):
    for run in programs(name)[0].values():
        arrays = jax.jit(lambda key, run=run: jax.tree.leaves(run(key)))
        text = jax.export.export(arrays, platforms=["cuda"])(jax.random.key(0)).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*callback", text)
