"""The command line.

Arguments come in, and text for the terminal goes out. Open `main` first: it parses the commands,
and the other modules do what they say.
"""
