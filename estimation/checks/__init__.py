"""Whether to believe a fit: diagnostics, sensitivity, and the control outcome."""
