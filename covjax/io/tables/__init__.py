"""From the files that people save to frames of numbers: bytes, cells, tables, and then one column an asset."""
