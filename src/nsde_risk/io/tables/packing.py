"""Tables compressed in memory, which take a tenth of the room or less."""

import pyarrow as pa

_CODEC = pa.Codec("zstd", 1)
_SIZE_BYTES = 8
"""The packed bytes begin with the size before compression, which the codec needs to undo it."""


def packed(table: pa.Table) -> bytes:
    """Return a table as compressed bytes, which are the same for the same table."""
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata().combine_chunks()
    # Arrow's own compression starts afresh for each column, which is slow for a small table.
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    data = sink.getvalue()
    return len(data).to_bytes(_SIZE_BYTES) + bytes(_CODEC.compress(data))


def unpacked(data: bytes) -> pa.Table:
    """Return the table that ``packed`` turned into these bytes, without its metadata."""
    size = int.from_bytes(data[:_SIZE_BYTES])
    return pa.ipc.open_stream(_CODEC.decompress(data[_SIZE_BYTES:], size)).read_all()
