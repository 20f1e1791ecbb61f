import gc
import os

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

MOST_PROGRAMS = 500

# Tracing makes millions of small objects, and notes where each operation came from.
gc.set_threshold(200_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)

# The tests spend their time compiling, and these flags cut that threefold. XLA aborts
# on a flag that it doesn't know, so the second is tied to the release it was tried on.
flags = ["--xla_backend_optimization_level=0"]
if jax.__version__.startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """One cache for all workers and subprocesses of this run, and no other."""
    cache = str(tmp_path_factory.getbasetemp().parent / "ltvjax-compiled")
    if tmp_path_factory.getbasetemp().name.startswith("pytest-"):
        cache = str(tmp_path_factory.mktemp("compiled"))
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", cache)
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """Trace the accelerator's form, whichever device then runs it."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(params=["cpu", "gpu"])
def form(request, monkeypatch):
    """Trace each platform's form in turn. A `jit` must not be shared between them."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return request.param


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which no later collection need visit."""
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Thousands of live executables would exhaust the memory maps of a process."""
    yield
    if len(jax.local_devices()[0].client.live_executables()) > MOST_PROGRAMS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
