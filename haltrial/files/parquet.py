"""Open a Parquet file as rows of text, without ever unpacking more than the limits allow."""

import itertools
from collections.abc import Iterator

import pyarrow
from pyarrow import parquet

from hal.common.errors import InputError
from haltrial.files.grid import MAX_TEXT, Grid, as_text, check_cells, check_size, collect

_BATCH = 64  # rows at a time, of text whose unpacked size the file does not tell


def read_parquet(content: bytes) -> Grid:
    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        metadata, fields = file.metadata, file.schema_arrow
        check_cells(metadata.num_rows, metadata.num_columns)
        groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        packed = sum(chunk.total_uncompressed_size for chunk in chunks)
        fixed = sum(max(column.length or 0, 0) for column in file.schema) * metadata.num_rows
        check_size(max(packed, fixed), MAX_TEXT, "bytes when unpacked")
        nested = [field.name for field in fields if field.type.num_fields]
        flat = list(dict.fromkeys(name for name in fields.names if name not in nested))
        prefixed = {
            chunk.path_in_schema
            for chunk in chunks
            if chunk.physical_type == "BYTE_ARRAY" and any("DELTA" in e for e in chunk.encodings)
        }
        if prefixed:
            batches = file.iter_batches(_BATCH, columns=[x for x in flat if x in prefixed])
            for size in itertools.accumulate(batch.nbytes for batch in batches):
                check_size(size, MAX_TEXT, "bytes when unpacked")
        # Text that repeats is stored once, and is kept so.
        shared = [name for name in flat if name not in prefixed]
        table = parquet.ParquetFile(pyarrow.BufferReader(content), read_dictionary=shared).read(
            flat
        )
        rows = zip(*map(_values, table.columns), strict=True)
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        grid = Grid(collect(enumerate(itertools.chain([names], map(as_text, rows)))))
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise InputError(f"The file is not readable Parquet ({error}). Export it again.") from None
    if nested:
        grid.notes.append(f"Columns of lists or records were not read: {', '.join(nested)}.")
    return grid


def _values(column: pyarrow.ChunkedArray) -> Iterator[object]:
    for chunk in column.chunks:
        if isinstance(chunk, pyarrow.DictionaryArray):
            words = chunk.dictionary.to_pylist()
            yield from (None if code is None else words[code] for code in chunk.indices.to_pylist())
        else:
            yield from chunk.to_pylist()
