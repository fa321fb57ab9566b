"""The public radio blocks. They check their arguments, which the kernels behind them do not."""
