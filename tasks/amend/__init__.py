"""Rate the sources as they are now under the model of a published run.

A run and a new snapshot come in. `models` finds the levels whose records changed, and the rows that
each part's model was learnt from: open it first. `model_rows` joins those to the new rows for the
fit, and `revisions` puts the published rows of all other levels back.
"""
