"""jaxiv's programs, compiled by XLA for a GPU that is not there. `make gpu-check` installs that compiler."""

import functools
import time
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxiv.engine.devices.compiled import blank_clock, jitted, programs_for
from jaxiv.engine.precision import precision
from jaxiv.execution.reduce import reduce_tiles
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request

GIB = 2**30


class Card(NamedTuple):
    """The maker's figures. JAX takes three quarters of the memory."""

    name: str
    capability: tuple[int, int]
    cores: int
    fpus: int  # in each core, as are the threads and the shared memory
    threads: int
    shared: int
    ghz: float
    bandwidth: int
    l2: int
    memory: int

    @property
    def budget(self):
        return self.memory * 3 // 4

    @functools.cache  # noqa: B019
    def device(self):
        figures = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": self.shared - 1024 * (self.capability[0] >= 8),
            "shared_memory_per_core": self.shared,
            "core_count": self.cores,
            "fpus_per_core": self.fpus,
            "clock_rate_ghz": self.ghz,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 65535,
            "block_dim_limit_z": 65535,
            "memory_bandwidth": self.bandwidth,
            "l2_cache_size": self.l2,
            "device_memory_size": self.memory,
            "registers_per_core_limit": 65536,
            "registers_per_block_limit": 65536,
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.capability),
            **dict.fromkeys(
                ("driver_version", "runtime_version", "compile_time_toolkit_version"), '"13.0.0"'
            ),
        }
        info = " ".join(f"{name}: {value}" for name, value in figures.items())
        text = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{self.name}"'
        return topologies.get_topology_desc("gpu", "cuda", target_config=text, topology="1x1x1").devices[0]


CARDS = {
    "H100": Card(
        "NVIDIA H100 80GB HBM3", (9, 0), 132, 128, 2048, 228 * 1024, 1.98, 3352 * 10**9, 50 * 2**20, 80 * GIB
    ),
    "T4": Card("Tesla T4", (7, 5), 40, 64, 1024, 64 * 1024, 1.59, 320 * 10**9, 4 * 2**20, 15 * GIB),
}


class Program(NamedTuple):
    compiled: Any
    seconds: float  # to trace and compile it

    @property
    def bytes(self):
        sizes = self.compiled.memory_analysis()
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def compiled(card, function, *arguments):
    began = time.perf_counter()
    place = jax.sharding.NamedSharding(
        jax.sharding.Mesh([card.device()], ("gpu",)), jax.sharding.PartitionSpec()
    )
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place),
        jax.eval_shape(lambda same: same, arguments),
    )
    # Choosing among matrix kernels would need the device.
    program = jax.jit(function).lower(*types).compile({"xla_gpu_autotune_level": 0})
    return Program(program, time.perf_counter() - began)


def programs_of(card, problem, algorithms, steps, trials, grid=None, **options):
    """For each job of this run, the job and its programs: start, stretch, observe and any that reduces."""
    request = checked_request(
        problem, algorithms, Grid.of(grid) if grid else Grid({}), steps, trials, 0, options
    )
    for job in (planned.job for planned in plan(request).jobs):
        arguments = job.layout.shared_params, blank_clock(job.shape), job.layout.example()
        with precision(job.dtype):
            functions = [jitted(program, job.staged, job.shape, None) for program in programs_for(job.shape)]
            programs = [compiled(card, function, *arguments) for function in functions]
            observed = jax.eval_shape(functions[-1], *arguments)
        if not job.keep_trials:
            with jax.enable_x64(True):
                reduce = functools.partial(reduce_tiles, job.kernel.observations)
                programs.append(compiled(card, reduce, observed, job.layout.example().real_trials))
        yield job, programs
