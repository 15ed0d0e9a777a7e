"""Turns files of samples, as people and other tools save them, into arrays.

`sources.named_arrays` is the entry. `files` tells the format, `text` and `header` read a text table, and
`tools` knows other programs' conventions. `columns.split_columns` then matches columns to parameters.
"""
