"""What has happened to a book since an earlier day: its P&L, and the change in its VaR."""
