# @package backtest
horizons: [1, 5]
