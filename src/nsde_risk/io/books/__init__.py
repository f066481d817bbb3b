"""From a book or a broker's export to positions."""
