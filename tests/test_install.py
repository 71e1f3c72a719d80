"""The extras can be installed on every platform."""

import configparser
import importlib
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement


@pytest.mark.parametrize(
    ("system", "machine", "version", "has_wheel"),
    [
        ("linux", "x86_64", "#1 SMP Debian 6.1.0-1", True),
        ("linux", "aarch64", "#1 SMP", True),
        ("linux", "ppc64le", "#1 SMP", False),
        ("win32", "AMD64", "10.0.22631", False),
        ("darwin", "arm64", "Darwin Kernel Version 22.6.0: Mon", False),
        ("darwin", "arm64", "Darwin Kernel Version 23.1.0: Mon", True),
        ("darwin", "x86_64", "Darwin Kernel Version 19.6.0: Mon", False),
        ("darwin", "x86_64", "Darwin Kernel Version 23.1.0: Mon", False),
        ("darwin", "x86_64", "Darwin Kernel Version 24.0.0: Mon", True),
    ],
)
def test_the_extra_for_all_takes_toulbar2_only_where_it_has_a_wheel(system, machine, version, has_wheel):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    platform = {"sys_platform": system, "platform_machine": machine, "platform_version": version}
    wanted = map(Requirement, filter(None, setup["options.extras_require"]["all"].splitlines()))
    names = {each.name for each in wanted if each.marker is None or each.marker.evaluate(platform)}
    assert names == {"matplotlib", "dask", *["pytoulbar2"] * has_wheel}


def test_without_torch_its_module_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "pgmpy_fcover.torch", raising=False)
    with pytest.raises(ModuleNotFoundError, match="'torch' extra"):
        importlib.import_module("pgmpy_fcover.torch")
