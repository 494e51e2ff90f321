"""The command line. `main` parses it, and the other modules do what its commands say."""
