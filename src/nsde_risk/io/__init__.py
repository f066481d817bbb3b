"""All parsing: any file to typed columns, and those to quotes and books."""
