"""Which path is taken, and what happens when the kernels cannot serve."""

import shutil
import subprocess
import sys

import jax
import pytest

import deepfp_jax as dfp
from deepfp_jax.linalg.native import library
from tests.linalg.test_kernels import BUILDS, needs_kernels
from tests.support import needs_cpu


@pytest.fixture(autouse=True)
def choosing_anew(monkeypatch):
    monkeypatch.delenv(library.VARIABLE, raising=False)
    for name in ("registered", "trusted"):
        monkeypatch.setattr(library, name, getattr(library, name).__wrapped__)


@needs_kernels
def test_the_widest_build_serves_unless_the_variable_says_otherwise(monkeypatch, cli):
    assert cli("--version").out.endswith(f"native kernels ({BUILDS[-1]})\n")
    monkeypatch.setenv(library.VARIABLE, "Portable")
    assert library.describe() == "native kernels (portable)"
    monkeypatch.setenv(library.VARIABLE, "off")
    assert library.describe() == "JAX fallbacks (DEEPFP_KERNELS=off)"


@needs_cpu
def test_a_wrong_value_of_the_variable_is_refused(monkeypatch, refusal):
    monkeypatch.setenv(library.VARIABLE, "none")
    assert "choose from off, portable" in refusal("--version")
    with pytest.raises(dfp.InputError, match="DEEPFP_KERNELS"):
        library.trusted()


@needs_cpu
def test_without_a_build_the_fallbacks_serve_and_say_how_to_get_one(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    assert "C++17 compiler" in library.describe()


def test_a_damaged_build_is_passed_over_with_a_warning(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    (tmp_path / f"_portable{library.EXTENSION_SUFFIXES[0]}").write_bytes(b"no library")
    with pytest.warns(RuntimeWarning, match="slower JAX fallbacks"):
        assert library.trusted().build is None


@needs_kernels
def test_a_build_that_registers_and_then_fails_is_not_trusted(monkeypatch):
    library.registered()
    monkeypatch.setattr(library, "target", lambda build, handler: library.__name__)
    with pytest.warns(RuntimeWarning, match="install deepfp-jax again"):
        assert library.trusted().build is None


@needs_cpu
def test_on_windows_no_compiler_is_asked_for(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    monkeypatch.setattr(library.sys, "platform", "win32")
    assert "WSL" in library.describe() and "compiler" not in library.describe()


OUTDATED = """
#include "xla/ffi/api/c_api.h"
extern "C" XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  auto* asked = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  asked->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 0};
  return nullptr;
}
extern "C" int deepfp_vector_level() { return 0; }
"""


@needs_kernels
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_kernels_with_headers_that_xla_refuses_fall_back_with_advice(tmp_path):
    each = 'extern "C" void* deepfp_{}(XLA_FFI_CallFrame* x) {{ return handler(x); }}\n'
    (source := tmp_path / "old.cc").write_text(
        OUTDATED + "".join(map(each.format, library._HANDLERS))
    )
    built = tmp_path / f"_portable{library.EXTENSION_SUFFIXES[0]}"
    subprocess.run(
        ["c++", "-shared", "-fPIC", "-I", jax.ffi.include_dir(), source, "-o", built], check=True
    )
    code = f"""
import deepfp_jax as dfp, pathlib
from deepfp_jax.linalg.native import library
library._FOLDER = pathlib.Path({str(tmp_path)!r})
print(round(dfp.precode([[1, 1j, 1]], 1, 1, method="wmmse").rates.sum()))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "2\n", done.stderr
    assert "API version" in done.stderr and "--no-build-isolation" in done.stderr
