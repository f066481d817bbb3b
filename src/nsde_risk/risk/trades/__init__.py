"""What proposed trades do to the risk of a book, and which would do most."""
