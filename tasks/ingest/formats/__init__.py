"""Turns files into tables, and their cells into labels, numbers and times.

A file gives the same result as its clean form would, or else an error that names the row and the key that settles it.
docs/formats.md lists what is understood. This package imports nothing else from the pipeline, so every step may use it.

Start at `table.read_table`. The modules, from the bytes upwards:

    archives, folders, text         unpack a file, list a folder's parts, and decode the bytes
    delimited, parquet, workbook    make a `grid.Grid`; `margins` finds its header and footer
    table                           holds the rows that matter, and words the notes and errors about them
    labels, spellings, words        read cells as names
    numbers, amounts, text_cells    read cells as numbers
    columns, year_parts, clocks     find the columns, and join a time that is spread over several
    periods, dates, times           respell odd labels of periods, parse dates, and map them to a calendar's periods
    structures, series, constraints, events    read one kind of file each
    cells                           holds a history once it has been read
"""
