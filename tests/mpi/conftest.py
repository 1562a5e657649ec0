import os
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def mpiexec():
    """`mpiexec(n)` is the start of a command that runs Python on n ranks."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=search)
    assert launcher, "mpiexec is missing; install the test extra"
    # Ranks share the cores with other tests. A rank that sleeps while it waits is woken sooner.
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    return lambda ranks: [launcher, "-n", str(ranks), sys.executable]
