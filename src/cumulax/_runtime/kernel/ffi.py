"""The handler that XLA calls, through its foreign function interface (FFI).

The handler reads XLA's structures at fixed offsets. So it is written only for the versions of the
interface that have been tried, and only if jaxlib's header declares those structures as expected.
"""

import ctypes
import functools
import re
from pathlib import Path

import jax

from .graph import Unsupported

# How a call ended. A KeyboardInterrupt that Python had no chance to catch leaves the first.
INTERRUPTED, DONE, FAILED = range(3)
MESSAGE_BYTES = 1024

_VERIFIED = ((0, 3), (0, 4), (0, 5), (0, 6))
# The first fields of each structure that the handler uses, after its size and its extension.
_FIELDS = {
    "CallFrame": "*api; *ctx; ExecutionStage stage; Args args; Rets rets;",
    "Args": "int64_t size; *types; *args; }",
    "Rets": "int64_t size; *types; *rets;",
    "Buffer": "DataType dtype; *data;",
    "Api": "Api_Version api_version; *internal_api; _API_STRUCT_FIELD(Error_Create);",
    "Api_Version": "int major_version; int minor_version; }",
    "Error_Create_Args": "*message; Error_Code errc; }",
}


class Outcome(ctypes.Structure):
    """What Python tells the handler of a call."""

    _fields_ = [("status", ctypes.c_int64), ("message", ctypes.c_char * MESSAGE_BYTES)]


@functools.cache
def _header() -> str:
    return (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text(encoding="utf-8")


@functools.cache
def _verified_version(header: str) -> tuple[int, ...]:
    """The header's version of the interface. Raises unless the handler suits it."""
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    if version not in _VERIFIED:
        number = ".".join(map(str, version))
        raise Unsupported(f"it has not been verified with version {number} of XLA's FFI")
    if ctypes.sizeof(ctypes.c_void_p) != 8:
        raise Unsupported("it needs a 64-bit processor")
    # Without comments and prefixes, and without the types that pointers point to.
    text = " ".join(re.sub(r"//.*|XLA_FFI_", "", header).split())
    text = re.sub(r"(?:const )?\w+\*+ ", "*", text)
    for name, fields in _FIELDS.items():
        if f"struct {name} {{ size_t struct_size; *extension_start; {fields}" not in text:
            raise Unsupported(f"it has not been verified with this layout of `XLA_FFI_{name}`")
    return version


def word(name: str, base: str, place: int | str) -> str:
    """LLVM's text that loads `%name` from the array of pointers at `%base`."""
    return (
        f"%{name}.words = bitcast i8* %{base} to i8**\n"
        f"%{name}.at = getelementptr i8*, i8** %{name}.words, i64 {place}\n"
        f"%{name} = load i8*, i8** %{name}.at\n"
    )


def check_interface() -> None:
    _verified_version(_header())


def handler() -> str:
    """LLVM's text for `@handler`, which takes an `XLA_FFI_CallFrame`.

    The caller fills `@hooks` with two functions. The first takes the list of operands and an
    `Outcome`, and does the work. The second raises Ctrl-C again after an interrupted call.
    """
    major, minor = _verified_version(_header())
    message = "cumulax's kernel was interrupted."

    def copied(group: str, place: int, first: int | str, before: str, after: str) -> str:
        """The block `group`, which lists the data of those buffers from entry `first` on."""
        return f"""
      {group}:
        %{group}.k = phi i64 [0, %{before}], [%{group}.next, %{group}.copy]
        %{group}.more = icmp slt i64 %{group}.k, %{group}.count
        br i1 %{group}.more, label %{group}.copy, label %{after}
      {group}.copy:
        {word(f"{group}.all", "frame", place)}
        {word(f"{group}.buffer", f"{group}.all", f"%{group}.k")}
        {word(f"{group}.data", f"{group}.buffer", 3)}
        %{group}.place = add i64 %{group}.k, {first}
        %{group}.to = getelementptr i8*, i8** %list, i64 %{group}.place
        store i8* %{group}.data, i8** %{group}.to
        %{group}.next = add i64 %{group}.k, 1
        br label %{group}"""

    return f"""
    @hooks = global [2 x i8*] zeroinitializer
    @message = private constant [{len(message) + 1} x i8] c"{message}\\00"
    define i8* @handler(i8* %frame) nounwind {{
        %status = alloca i64, i32 {ctypes.sizeof(Outcome) // 8}
        %error = alloca {{i64, i8*, i8*, i32}}
        {word("extension", "frame", 1)}
        %plain = icmp eq i8* %extension, null
        br i1 %plain, label %begin, label %extended
      extended:
        %type.byte = getelementptr i8, i8* %extension, i64 8
        %type.at = bitcast i8* %type.byte to i32*
        %type = load i32, i32* %type.at
        %asks = icmp eq i32 %type, 1
        br i1 %asks, label %describe, label %begin
      describe:
        {word("metadata", "extension", 3)}
        %version.byte = getelementptr i8, i8* %metadata, i64 8
        %version = bitcast i8* %version.byte to {{i64, i8*, i32, i32}}*
        store {{i64, i8*, i32, i32}} {{i64 24, i8* null, i32 {major}, i32 {minor}}},
            {{i64, i8*, i32, i32}}* %version
        ret i8* null
      begin:
        {word("args.size", "frame", 7)}{word("rets.size", "frame", 12)}
        %args.count = ptrtoint i8* %args.size to i64
        %rets.count = ptrtoint i8* %rets.size to i64
        %count = add i64 %args.count, %rets.count
        %list = alloca i8*, i64 %count
        br label %args
        {copied("args", 9, 0, "begin", "rets")}
        {copied("rets", 14, "%args.count", "args", "call")}
      call:
        %hooks = bitcast [2 x i8*]* @hooks to i8*
        {word("python", "hooks", 0)}
        %callback = bitcast i8* %python to void (i8**, i64*)*
        store i64 {INTERRUPTED}, i64* %status
        call void %callback(i8** %list, i64* %status)
        %ended = load i64, i64* %status
        %written.at = getelementptr i64, i64* %status, i64 1
        %written = bitcast i64* %written.at to i8*
        switch i64 %ended, label %fail [
            i64 {DONE}, label %succeed  i64 {INTERRUPTED}, label %signal]
      succeed:
        ret i8* null
      signal:
        {word("raise", "hooks", 1)}
        %interrupt = bitcast i8* %raise to void ()*
        call void %interrupt()
        br label %fail
      fail:
        %text = phi i8* [%written, %call],
            [bitcast ([{len(message) + 1} x i8]* @message to i8*), %signal]
        %fields = insertvalue {{i64, i8*, i8*, i32}} {{i64 28, i8* null, i8* null, i32 1}},
            i8* %text, 2
        store {{i64, i8*, i8*, i32}} %fields, {{i64, i8*, i8*, i32}}* %error
        {word("api", "frame", 2)}{word("maker", "api", 6)}
        %make = bitcast i8* %maker to i8* ({{i64, i8*, i8*, i32}}*)*
        %made = call i8* %make({{i64, i8*, i8*, i32}}* %error)
        ret i8* %made
    }}"""
