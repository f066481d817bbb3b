# @package backtest
horizons: [1, 2, 5, 10]
