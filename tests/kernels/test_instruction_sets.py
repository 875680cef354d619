"""The kernels' tests again, compiled for each lesser processor that this one can stand in for."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from numba.core import codegen

HOST = codegen.get_host_cpu_features()
# The name and features that numba is told, and whether they differ from the machine's own.
PROCESSORS = {
    "portable": ("generic", "", True),
    "AVX2": ("haswell", "+avx,+avx2,+fma", "+avx512f" in HOST),
    "AVX-512 without VNNI": ("skylake-avx512", "+avx2,+fma,+avx512f", "+avx512vnni" in HOST),
}


@pytest.mark.parametrize("processor", [name for name, (*_, runs) in PROCESSORS.items() if runs])
def test_kernels_agree_with_numpy(processor, tmp_path):
    name, features, _ = PROCESSORS[processor]
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    environment.pop("PYTEST_ADDOPTS", None)  # options for this run, such as coverage or a filter
    tests, results = Path(__file__).with_name("test_kernels.py"), tmp_path / "results.xml"
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--junit-xml", results]
    done = subprocess.run([*command, tests], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    # The integer kernels are skipped exactly where the instructions are missing.
    skipped = ElementTree.parse(results).findall(".//skipped")
    assert bool(skipped) == (processor != "AVX2"), done.stdout
