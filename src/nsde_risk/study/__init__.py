"""The one pipeline behind the command line and the API: prepare, decode, train, backtest."""
