"""The jobs of the command line as functions on data frames."""
