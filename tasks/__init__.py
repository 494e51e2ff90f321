"""The work that the flows run, in the order of a row's way from its file to a page.

`study` reads the study file. `read`, `query` and `load` turn its sources into a snapshot, which
`validate` examines and `fit` fits. `disclose` withholds what is private, `findings`, `story` and
`report` tell the rest, and `publish` stores it. Open `steps` first.
"""
