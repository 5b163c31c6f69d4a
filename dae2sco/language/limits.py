"""How large input may be. Each limit is far above real use; docs/language.md lists them."""

MODEL_BYTES = 1_000_000
FILE_BYTES = 64_000_000
NESTING = 64  # levels of an expression, with its lets written out; and lets within lets
MEMBERS = 1_000_000  # of a set, a declaration or a statement
ROWS = 5_000_000  # combinations that loops run through
EXPANDED_ROWS = 20_000_000  # terms of all sums in an expression, with its lets written out
OPERATIONS = 50_000  # in one row of an expression, with its lets written out
DIGITS = 400  # of a number as written
BITS = 4096  # of the numerator or denominator of an exact number
WRITTEN_OUT = 2_000  # operations in a const that exact algebra writes out, where each level of consts counts as 50
DEGREE = 10_000  # an exponent, times those of the powers around it
INDEX = 10**15  # size of an integer member
UNCERTAIN = 100  # values in a model
