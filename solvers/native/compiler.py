"""Compiles kernels for this processor, and keeps the machine code between runs."""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from solvers.errors import InputError
from solvers.files import write_whole
from solvers.native.kernel import Kernel

_DIGEST_BYTES = 32
_lock = threading.Lock()


@cache
def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # not every platform reports them
        return ""


def registers() -> int:
    """How many `Lane` values the processor holds at once."""
    return 32 if "+avx512f" in _features() else 8


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), _features(), opt=1, jit=True)


class Compiler:
    """A kernel is a function that writes into a `Kernel`, given parameters whose `repr` identifies them."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._machine = _machine()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._addresses: dict[tuple[Any, ...], int] = {}

    def address(self, writer: Callable[..., None], *parameters: Any) -> int:
        key = (writer, *parameters)
        if key not in self._addresses:
            with _lock:
                if key not in self._addresses:
                    self._addresses[key] = self._load(writer, parameters)
        return self._addresses[key]

    def _load(self, writer: Callable[..., None], parameters: tuple[Any, ...]) -> int:
        identity = hashlib.sha256(repr((writer.__module__, writer.__qualname__, parameters)).encode()).hexdigest()
        name = f"{writer.__name__}_{identity[:24]}"
        code = self._stored(name)
        if code is None:
            kernel = Kernel()
            writer(kernel, *parameters)
            code = self._compile(kernel.module(name))
            self._store(name, code)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        address = int(self._engine.get_function_address(name))
        if not address:
            raise RuntimeError(f"the kernel {name} did not load")
        return address

    def _compile(self, text: str) -> bytes:
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_loop_rotate_pass()
        passes.run(module, llvm.create_pass_builder(self._machine, llvm.create_pipeline_tuning_options(speed_level=1)))
        return bytes(self._machine.emit_object(module))

    def _stored(self, name: str) -> bytes | None:
        if self._folder is None:
            return None
        try:
            content = (self._folder / name).read_bytes()
        except OSError:
            return None
        code = content[_DIGEST_BYTES:]
        return code if hashlib.sha256(name.encode() + code).digest() == content[:_DIGEST_BYTES] else None

    def _store(self, name: str, code: bytes) -> None:
        if self._folder is not None:
            with suppress(InputError):  # the next run compiles again
                write_whole(self._folder / name, hashlib.sha256(name.encode() + code).digest() + code)


def _cache_folder() -> Path | None:
    """A folder for this source, this LLVM and this processor. Code is run from it, so it must be the user's own."""
    version = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_host_cpu_name()} {_features()}".encode())
    for package in ("native", "functions", "taylor/kernels", "reach/kernels"):
        for source in sorted((Path(__file__).parents[1] / package).glob("*.py")):
            version.update(source.read_bytes())
    try:
        shared = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("CERTIFY_CACHE") or shared / "certify") / version.hexdigest()[:24]
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    foreign = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if foreign else folder


_shared: list[Compiler] = []


def compiler() -> Compiler:
    with _lock:
        if not _shared:
            _shared.append(Compiler(_cache_folder()))
    return _shared[0]
