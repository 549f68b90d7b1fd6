import runpy
import sysconfig

import pytest
import setuptools

from tests.support import ROOT


@pytest.mark.parametrize("free_threaded", [False, True])
def test_the_stable_abi_is_asked_for_only_where_python_has_one(free_threaded, monkeypatch):
    settings, usual = {}, sysconfig.get_config_var
    monkeypatch.setattr(setuptools, "setup", settings.update)
    monkeypatch.setattr(
        sysconfig,
        "get_config_var",
        lambda name: free_threaded if name == "Py_GIL_DISABLED" else usual(name),
    )
    runpy.run_path(str(ROOT / "setup.py"))
    assert {x.py_limited_api for x in settings["ext_modules"]} == {not free_threaded}
    assert ("py_limited_api" in str(settings["options"])) != free_threaded
