"""Turns tables into observations, and lays them over the stored history. Start with `merge`, which drives the rest.

The work goes in this order:

1. Which files are read?
     unchanged_files   A run skips those that the store holds already.
2. Each file becomes cells, in `file_cells`.
     pivots            Undoes what pivot tables do to headers and labels.
     layouts           Tells long from wide tables, and lists their `entries`. `period_columns` reads times across.
     time_totals       Drops a year's sum that stands among its months.
     series_ids        Then matches the cells' ids with a paths or matrix file, if there is one.
3. The files of a stream (`stream_files`) are laid over each other and over the store, driven by `layering`.
     spellings         Makes one series of `South` and `SOUTH`.
     overlaps          Decides whether a later file replaces or adds, by its rows and by `file_names`.
     roll_up           Sums finer times into periods, such as days into months.
     late_rows         Refuses a few late rows that would replace a stored sum.
     completeness      Drops zeros that lie in the future. Later, it also warns of missing rows.
     totals            Drops series that are sums of others, which `total_detection` finds.
     empty_labels      Tells a shorter branch from a forgotten label.
4. The result is checked and completed.
     span              Refuses a mistyped date, or a wrong `freq`.
     regressors        Lays the regressors over the stored ones. `regressor_cells` reads one column of them.

These words have one meaning throughout:

    key      The labels that name a series: its id, or one label for each group or route column.
    entry    One value of a file, with its series and the text of its time.
    cell     The value of one series in one period (`formats.cells.Cells`).
    stream   Cells that are stored together: "rows" for `history.file`, "aggregates", or those of a regressor.
    flow     A value that is neither zero nor empty.
    remark   A warning, or a note that something was left out.
"""
