"""What a run found, as tables and in words.

Each group's disclosed result comes in, and the `Findings` that every output is made from go out.
Open `results` first, and then `summary`.
"""
