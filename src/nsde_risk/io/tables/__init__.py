"""Any file or data frame to typed columns, and back. It knows nothing of options."""
