"""Limits on input, well above real use. Past them a file is refused, not read to the end."""

MAX_LINE_BYTES = 64_000_000
MAX_CELL_CHARACTERS = 32_767  # as in spreadsheets
MAX_COLUMNS = 10_000_000  # of any text table, such as dosages with a marker per column
MAX_REPEATS = 1_000  # of one line and marker in a long table of genotypes
MAX_TITLE_LINES = 1_000
MAX_EMPTY_LINES = 1_100_000  # in a row; spreadsheets may save all their 1,048,576

# Phenotype, covariate and variance tables, which are held in memory.
MAX_TABLE_COLUMNS = 20_000
MAX_TABLE_ROWS = 100_000_000
MAX_TABLE_BYTES = 8_000_000_000  # decompressed

# A compressed file may grow by this factor, or to this size if that is more.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 128_000_000

MAX_WORKBOOK_BYTES = 2_000_000_000  # decompressed
MAX_WORKBOOK_TEXT_BYTES = 64_000_000  # its shared strings and styles, which are read whole
MAX_WORKBOOK_ROWS = 1_048_576

MAX_KINSHIP_LINES = 200_000
MAX_FORMULA_CHARACTERS = 4_000
MAX_FORMULA_TERMS = 500
MAX_MODEL_COLUMNS = 20_000  # traits x environments
