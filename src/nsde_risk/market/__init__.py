"""Histories of surfaces and quotes, their calendars, and how they are prepared or made up."""
