"""--columns: rows that are read by a public description, so that set-up needs nothing from them.

    declaration   the file, and the schema that follows from it
    opened        arrays and frames as blocks, like a file's
    encoding      from raw rows to that schema's; each row by itself
    dealing       which agent gets which of them
    reading       all that, for a rank's files, arrays or frames

None of this communicates.
"""
