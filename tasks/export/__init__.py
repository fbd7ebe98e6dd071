"""Turns a published version into a frame, a file, a workbook or a database table."""
