"""What a generated module runs.

These files are copied into it, so they import only the standard library, NumPy, CasADi, the kernel and each other. An
import of the last two stands at the top of its file, in the form `from dae2sco.runtime.folder.file import names`.
"""
