"""A published version as a frame, a file, a workbook or a database table."""
