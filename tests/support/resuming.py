"""With --resume, pytest skips what has passed before on the same code, with the same JAX and settings."""

import hashlib
import os
import pathlib

import jax
import pytest

_READ_BY_TESTS = "*.md", "docs/*.md", "native/**/*.*", "benchmarks/**/*.py", "jaxmatfun/**/*.py", "tests/**/*.py"


class Passed:
    def __init__(self, root: pathlib.Path):
        settings = jax.__version__, jax.default_backend(), *map(os.environ.get, ("XLA_FLAGS", "JAXMATFUN_BACKEND"))
        paths = sorted(path for pattern in _READ_BY_TESTS for path in root.glob(pattern))
        # A worker inherits the flags, and then adds them again.
        words = sorted({word for setting in settings for word in str(setting).split()})
        digest = hashlib.sha256(b"".join([repr(words).encode(), *map(pathlib.Path.read_bytes, paths)])).hexdigest()
        self.log = root / ".pytest_cache" / "passed" / digest[:16]
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.touch()
        self.before = set(self.log.read_text("utf-8").splitlines())

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        if item.nodeid in self.before:
            pytest.skip("it has passed before")

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            with self.log.open("a", encoding="utf-8") as log:
                print(report.nodeid, file=log)
