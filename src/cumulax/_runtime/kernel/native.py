"""LLVM, through llvmlite: from a module's text to code for this processor."""

import functools
import hashlib
import importlib
import logging
from pathlib import Path
from typing import Any

import jax
import llvmlite

from ..._common.files import atomic_write
from .guard import compiling

_LOG = logging.getLogger("cumulax")
_DIGEST = hashlib.sha256().digest_size


def binding() -> Any:
    """LLVM maps 170 MB, so it is loaded only when a kernel is compiled."""
    return importlib.import_module("llvmlite.binding")


@functools.cache
def host() -> tuple[str, str, str]:
    """The triple, the processor and its features."""
    llvm = binding()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError as error:
        _LOG.info("LLVM cannot tell this processor's features: %s", error)
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    """Of one register. Wider vectors run no faster, and take LLVM several times as long."""
    features = host()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def fingerprint(text: str) -> str:
    return hashlib.sha256(f"{text}{host()}{llvmlite.__version__}".encode()).hexdigest()[:32]


def parse(text: str, machine: Any) -> Any:
    module = binding().parse_assembly(text, binding().create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module


def _machine() -> Any:
    triple, processor, features = host()
    # No pass optimises the text. It has been done on the graph, in a small share of the time.
    target = binding().Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=1, jit=True)


@compiling()
def compiled(text: str) -> bytes:
    """The object code. It is kept on disk beside JAX's programs, if they are."""
    path = _cache_file(fingerprint(text))
    if (code := None if path is None else _read(path)) is None:
        code = (machine := _machine()).emit_object(parse(text, machine))
        if path is not None:
            _write(path, code)
    return code


def link(code: bytes) -> Any:
    """An engine that holds the code, ready to run."""
    llvm, machine = binding(), _machine()
    engine = llvm.create_mcjit_compiler(parse("", machine), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def load(text: str) -> Any:
    return link(compiled(text))


def _cache_file(name: str) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(folder) / f"cumulax-{name}.kernel"


def _write(path: Path, code: bytes) -> None:
    try:
        with atomic_write(path) as draft:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
    except OSError as error:
        _LOG.info("A kernel was not cached: %s", error)


def _read(path: Path) -> bytes | None:
    """Return the cached code, or None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError as error:
        _LOG.debug("No kernel was read from the cache: %s", error)
        return None
    code = stored[_DIGEST:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST] else None
