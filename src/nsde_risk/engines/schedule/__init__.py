"""What the calendar says of each coming day: the variance that it carries, and its events."""
