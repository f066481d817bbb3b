"""The pages, tables and figures of a run, a comparison and a book, and a model's diagnostics."""
