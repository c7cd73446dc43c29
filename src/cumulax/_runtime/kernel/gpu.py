"""Running a kernel on an NVIDIA GPU: one launch of XLA's, with a path in each thread."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import numpy as np

from . import native
from .analysis import Survey
from .emit import Emitter
from .emit_blocks import BlockEmitter
from .graph import Graph, Unsupported
from .guard import compiling

# PTX for this architecture runs on all later ones.
ARCHITECTURE, BLOCK = "sm_75", 64
# Past this much scratch there are fewer threads than paths, and each takes several in turn.
_SCRATCH_BYTES = 2**31
# A kernel has 4 KB for its parameters.
_MOST_OPERANDS = 512
_TRIPLE = "nvptx64-nvidia-cuda"


@dataclasses.dataclass(frozen=True)
class Launch:
    """A module in LLVM's text. Its kernel takes the inputs, the outputs and then the scratch.

    Each of the `blocks` has `scratch` bytes.
    """

    name: str
    text: str
    blocks: int
    scratch: int

    @classmethod
    def of(cls, graph: Graph, paths: int) -> "Launch":
        if (count := len(graph.inputs) + len(graph.outputs) + 1) > _MOST_OPERANDS:
            raise Unsupported(f"it has {count} arrays, and a GPU's launch takes {_MOST_OPERANDS}")
        emitter = BlockEmitter(Survey(graph), 1, threads=BLOCK)
        text = _module(emitter)
        name = f"cumulax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
        blocks = min(-(-paths // BLOCK), max(_SCRATCH_BYTES // (emitter.scratch + 1), 1))
        scratch = max(emitter.scratch, 8 * BLOCK)
        return cls(name, text.replace("@kernel", f"@{name}"), blocks, scratch)

    def __call__(self, shapes: list, *args: Any) -> list[Any]:
        results = [*shapes, jax.ShapeDtypeStruct((self.blocks, self.scratch), np.uint8)]
        escaped = ptx(self.text).translate({ord(c): f"\\{ord(c):02X}" for c in '\\"\n\t'})
        fields = {
            "name": f'"{self.name}"',
            "kernel_type": '"ptx"',
            "kernel_data": f'"{escaped}"',
            **{"grid_x": self.blocks, "grid_y": 1, "grid_z": 1},
            **{"block_x": BLOCK, "block_y": 1, "block_z": 1},
            "shared_mem_bytes": 0,
            "output_indices": list(range(len(args), len(args) + len(results))),
        }
        config = "{" + ", ".join(f"{name} = {value}" for name, value in fields.items()) + "}"
        call = jax.ffi.ffi_call(
            "__gpu$xla.gpu.ptx", results, custom_call_api_version=2, legacy_backend_config=config
        )
        return list(call(*args)[:-1])


@functools.lru_cache(16)
@compiling()
def ptx(text: str) -> str:
    llvm = native.binding()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(ARCHITECTURE, opt=1)
    except RuntimeError as error:
        raise Unsupported("this build of llvmlite cannot write for NVIDIA's GPUs") from error
    return machine.emit_assembly(native.parse(text, machine))


def _module(emitter: Emitter) -> str:
    """A block's threads lie side by side in its scratch, so that a warp's accesses coalesce.

    Offsets within a block are constants, which take no registers.
    """
    registers = {"lane": "tid", "block": "ctaid", "width": "ntid", "blocks": "nctaid"}
    declared = [f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in registers.values()]
    reads = [
        f"%{word}.32 = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()\n"
        f"%{word} = zext i32 %{word}.32 to i64"
        for word, name in registers.items()
    ]
    declarations, parameters, body = emitter.parts()
    return "\n".join(
        [
            *declared,
            declarations,
            f"define ptx_kernel void @kernel({parameters}, i8* noalias %all) nounwind {{\nstart:",
            *reads,
            f"""%before = mul i64 %block, %width
            %thread = add i64 %before, %lane
            %threads = mul i64 %blocks, %width
            %part = mul i64 %block, {emitter.scratch}
            %cell = shl i64 %lane, 3
            %offset = add i64 %part, %cell
            %scratch = getelementptr i8, i8* %all, i64 %offset
            %shape = bitcast i8* %input{len(emitter.graph.inputs) - 1} to i32*
            %total.32 = load i32, i32* %shape
            %total = zext i32 %total.32 to i64
            br label %next
          next:
            %first = phi i64 [%thread, %start], [%later, %again]
            %left = icmp ult i64 %first, %total
            br i1 %left, label %entry, label %done""",
            body,
            """br label %again
          again:
            %later = add i64 %first, %threads
            br label %next
          done:
            ret void
        }""",
        ]
    )
