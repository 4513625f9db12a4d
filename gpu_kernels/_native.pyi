from pcbr.core.geometry import Bytes, Numbers

# messages, message bytes, subpackets, rows, instruction set, threads
_Sizes = tuple[int, int, int, int, int, int]

def isa_name(isa: int, /) -> str | None: ...
def isa_costs(isa: int, /) -> tuple[float, float]: ...
def scan(data: Bytes, isa: int, /) -> int: ...
def multiply_sparse(
    data: Bytes, sizes: _Sizes, out: Bytes, bounds: Numbers, numbers: Numbers, /
) -> None: ...
def multiply_selection(
    data: Bytes,
    sizes: _Sizes,
    out: Bytes,
    block_length: int,
    first_column: int,
    queries: int,
    digits: Bytes,
    method: int,
    /,
) -> None: ...
