"""Builds the C++ kernels in `native/`, once for each instruction set. All else is in pyproject.toml.

Without a compiler or jaxlib's headers, or with JAXMATFUN_BACKEND=portable, the package is installed without them.
"""

import copy
import glob
import importlib.util
import os
import pathlib
import shlex
import sys
import sysconfig
import tempfile

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

# CXXFLAGS come after these. `native/vectors.h` refuses those that would change the arithmetic.
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"]
INSTRUCTION_SETS = {"baseline": []} | ({"avx2": ["-mavx2", "-mfma"]} if "x86_64" in sysconfig.get_platform() else {})


class BuildKernels(build_ext):
    """They are plain shared libraries, which `ctypes` loads into any Python."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or True

    def run(self) -> None:
        # An editable install would keep the last build's kernels if this one fails.
        for extension in self.extensions if self.inplace else ():
            pathlib.Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
        super().run()

    def get_ext_filename(self, name: str) -> str:
        return os.path.join(*name.split(".")) + ".so"

    def build_extension(self, extension: Extension) -> None:
        if (jaxlib := importlib.util.find_spec("jaxlib")) is None:
            raise CompileError("jaxlib, whose header the kernels need, is not installed")
        extension.extra_compile_args += ["-isystem", str(pathlib.Path(jaxlib.origin).with_name("include"))]
        # The builds run side by side on the same sources, so each needs a folder of its own for the objects.
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, extension.name)
        build_ext.build_extension(own, extension)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


KERNELS = [
    Extension(
        f"jaxmatfun._core.backend.kernels_{name}",
        sources=sorted(glob.glob("native/**/*.cc", recursive=True)),
        depends=sorted(glob.glob("native/**/*.h", recursive=True)),
        extra_compile_args=[*FLAGS, *flags, *shlex.split(os.environ.get("CXXFLAGS", ""))],
        language="c++",
        optional=os.environ.get("JAXMATFUN_BACKEND") != "native",
    )
    for name, flags in INSTRUCTION_SETS.items()
]

# A wheel takes all that lies in the build folder, so one that is used twice would pass on an earlier build's kernels.
with tempfile.TemporaryDirectory() as folder:
    options = {"build": {"build_base": folder}}
    if os.environ.get("JAXMATFUN_BACKEND") == "portable" or sys.platform == "win32":
        setup(options=options)
    else:
        setup(
            options=options, ext_modules=KERNELS, cmdclass={"build_ext": BuildKernels, "bdist_wheel": WheelForAnyPython}
        )
