"""A model as data, a solver on that data, and a generated module that rebuilds the same data.

`data` writes the data, and `loading` and `draft` make a solver of it on the installed runtime. `printer` and `calls`
print it as Python, `sources` and `bundle` copy the runtime, `module` joins the two, and `output` writes the files.
`stored` and `comparison` read a module back for `verify`.
"""
