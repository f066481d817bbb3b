# @package backtest
horizons: [1]
