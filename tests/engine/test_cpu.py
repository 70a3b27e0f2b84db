"""The process-wide CPU settings, and the machine code that they lead to."""

import os
import platform
import re
import shutil
import subprocess

import pytest
from helpers import python

import jaxiv
from jaxiv.engine.devices import cpu

BY_COST = "-force-target-max-vector-interleave=4,-small-loop-cost=1000000,-force-target-num-vector-regs=1024"


@pytest.mark.parametrize(
    ("version", "avx512", "for_llvm"),
    [
        ((0, 10, 2), True, f"{BY_COST},-unroll-full-max-count=16"),
        ((0, 12, 1), True, "-force-vector-interleave=2"),
        ((0, 12, 1), False, "-force-vector-interleave=4"),
    ],
)
def test_configure_cpu_keeps_the_users_flags(monkeypatch, version, avx512, for_llvm):
    monkeypatch.setattr(cpu, "_has_avx512", lambda: avx512)
    monkeypatch.setattr(cpu, "_jaxlib_version", lambda: version)
    monkeypatch.setenv("XLA_FLAGS", "--xla_dump_to=here --xla_backend_extra_options=mine=1")
    jaxiv.configure_cpu()
    jaxiv.configure_cpu()
    ours = f"xla_cpu_small_while_loop_byte_threshold=100000000,{for_llvm}"
    assert os.environ["XLA_FLAGS"] == f"--xla_dump_to=here --xla_backend_extra_options={ours},mine=1"


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("objdump"), reason="reads x86 code")
def test_the_narrowest_tile_is_vectorised_across_its_trials(tmp_path):
    """A new JAX can ignore a flag without a word, and the run then takes twice as long."""
    code = "import jaxiv; jaxiv.configure_cpu(); jaxiv.simulate(jaxiv.LinearIV(8, 16), jaxiv.OTSG(), 9, 32)"
    flags = f"--xla_dump_to={tmp_path} --xla_dump_hlo_module_re=on_tile"
    python(code, XLA_FLAGS=flags, JAX_ENABLE_COMPILATION_CACHE="false")
    objects = list(tmp_path.glob("*on_tile*.o"))
    listing = subprocess.run(["objdump", "-d", *objects], capture_output=True, text=True, check=True).stdout
    # Only the updates of theta and gamma subtract a product.
    packed, scalar = (len(re.findall(rf"vfnmadd\d+{kind}", listing)) for kind in ("ps", "ss"))
    if not packed + scalar:
        pytest.skip("no fused multiply-add here")
    assert packed and scalar < 32
