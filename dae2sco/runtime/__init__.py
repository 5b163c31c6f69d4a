"""What a generated module runs. These files are copied into it, so they import only each other, the standard
library, NumPy and CasADi, and no two of them define the same top-level name.
"""
