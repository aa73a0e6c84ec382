"""Which back end a program gets, and life without the kernels."""

import functools
import inspect
import os
import pathlib
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compute_on import compute_on

import jaxmatfun as jmf
from jaxmatfun._core.backend import library
from tests.support.accelerator import with_kernels
from tests.support.helpers import assert_close, hermitian, with_gradient

CPU_ONLY = "@jaxmatfun_", "xla_cpu_small_call"
FUNCTION = jax.jit(with_gradient(functools.partial(jmf.expm, hermitian=True)))
PROGRAM = f"""
import jax, numpy as np, jaxmatfun as jmf
from jaxmatfun._core.backend import choice
function = jax.jit(lambda a: jmf.expm(a, hermitian=True))
assert np.allclose(function(np.eye(2)), np.e * np.eye(2))
print(choice.description(), [word for word in {CPU_ONLY} if word in function.lower(np.eye(2)).as_text()])
"""


def output(folder, backend):
    environment = os.environ | {"JAXMATFUN_BACKEND": backend}
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, env=environment, capture_output=True, text=True)
    return done.stdout.strip() or done.stderr


@pytest.fixture
def without_kernels(tmp_path):
    package = pathlib.Path(jmf.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("*.so"))
    return tmp_path


def test_the_portable_back_end_can_be_asked_for():
    assert output(".", "portable") == "portable, since JAXMATFUN_BACKEND asks for it []"


def test_importing_starts_no_back_end():
    code = 'import jax, jaxmatfun; jax.config.update("jax_num_cpu_devices", 3); assert jax.device_count("cpu") == 3'
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": ""}, check=True)


def test_an_unknown_back_end_is_an_error():
    assert 'JAXMATFUN_BACKEND must be "native" or "portable", got "fast"' in output(".", "fast")


@pytest.mark.ci
def test_without_kernels_it_works_unless_they_are_asked_for(without_kernels):
    assert output(without_kernels, "").startswith("portable, since the kernels were not built")
    assert 'JAXMATFUN_BACKEND is "native", but the kernels' in output(without_kernels, "native")


def test_kernels_that_cannot_be_loaded_are_left_out(without_kernels):
    (without_kernels / "jaxmatfun" / "_core" / "backend" / "kernels_baseline.so").write_text("for another machine")
    assert output(without_kernels, "").startswith("portable, since the kernels could not be loaded")


def test_kernels_that_are_older_than_their_source_are_left_out(without_kernels):
    (built := without_kernels / "jaxmatfun" / "_core" / "backend" / "kernels_baseline.so").touch()
    os.utime(built, (0, 0))
    (without_kernels / "native").mkdir()
    (without_kernels / "native" / "interface.h").touch()
    assert output(without_kernels, "").startswith("portable, since the kernels are older than their source")


@with_kernels
def test_kernels_with_another_interface_are_left_out(tmp_path):
    package = pathlib.Path(jmf.__file__).parent
    loader = shutil.copytree(package, tmp_path / package.name) / "_core" / "backend" / "library.py"
    loader.write_text(loader.read_text("utf-8").replace(library.STAMP, "12345678"), "utf-8")
    assert output(tmp_path, "").startswith(
        f"portable, since the kernels have the stamp {library.STAMP} in place of 1234"
    )


LOADING = """
import pickle, sys, jax, numpy as np, jaxmatfun as jmf
from jax.experimental import serialize_executable
jax.default_backend = lambda: "gpu"
jax.eval_shape(lambda a: jmf.powm(a, 2), np.eye(2))
for name in sys.argv[1:]:
    try:
        print(serialize_executable.deserialize_and_load(*pickle.load(open(name, "rb")))(np.zeros((1, 1), "f")))
    except jax.errors.JaxRuntimeError as error:
        print("refused" if "jaxmatfun_exponential_plan_12345678" in str(error) else error)
"""
SAVING = """
import pickle, sys, jax, numpy as np, jaxmatfun as jmf
from jax.experimental import serialize_executable
from jaxmatfun._core.backend import library
for name in sys.argv[1:]:
    if name.endswith("old"):
        library.target = lambda kernel: f"jaxmatfun_{kernel}_12345678"
        assert not library.load().obstacle
        jax.clear_caches()
    compiled = jax.jit(jmf.expm).lower(np.eye(1, dtype="f")).compile()
    pickle.dump(serialize_executable.serialize(compiled), open(name, "wb"))
"""


@with_kernels
def test_a_serialised_executable_loads_after_any_call_on_any_machine_unless_its_kernels_are_others(tmp_path):
    files, environment = [tmp_path / "new", tmp_path / "old"], os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SAVING, *files], env=environment, check=True)
    assert subprocess.check_output([sys.executable, "-c", LOADING, *files], env=environment).split() == [
        b"[[1.]]",
        b"refused",
    ]


@pytest.mark.parametrize("function", [jmf.expm, jmf.logm, lambda a: jmf.solve_continuous_lyapunov(a, a)])
def test_an_accelerator_s_work_for_its_host_takes_no_kernel(function):
    spaces = {"compute_type": "device_host", "out_memory_spaces": jax.memory.Space.Device}
    newer = "out_memory_spaces" in inspect.signature(compute_on).parameters
    on_host = compute_on(function, **spaces) if newer else compute_on("device_host")(jax.jit(function))
    text = jax.jit(on_host).trace(np.eye(3)).lower(lowering_platforms=("cuda",)).as_text()
    assert "host" in text
    assert not any(word in text for word in CPU_ONLY)


def test_an_export_s_batch_may_be_symbolic_at_a_size_where_the_kernel_depends_on_it():
    a, polar = np.eye(12) + hermitian(0, 5, 12, 12) / 20, jax.jit(lambda a: jmf.polar(a)[1])
    exported = jax.export.export(polar)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 12, 12"), a.dtype))
    assert_close(exported.call(a), a)


@with_kernels
def test_exports_and_sharded_programs_are_portable_and_agree():
    a = hermitian(0, 8, 3, 3)
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    sharded, exported = jax.device_put(a, jax.NamedSharding(mesh, jax.P("x"))), jax.export.export(FUNCTION)(a)
    assert CPU_ONLY[0] in FUNCTION.lower(a).as_text()
    for text in (exported.mlir_module(), FUNCTION.lower(sharded).as_text()):
        assert not any(word in text for word in CPU_ONLY)
    for found in (exported.call(a), FUNCTION(sharded)):
        assert_close(np.array(found), np.array(FUNCTION(a)))


@with_kernels
def test_an_accelerator_s_branches_take_no_kernel(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, default, **_: default(*operands))
    text = jax.jit(jmf.sqrtm).lower(np.eye(11, dtype=np.complex64)).as_text()
    jax.clear_caches()
    assert not any(word in text for word in CPU_ONLY)
