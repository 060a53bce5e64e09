"""The mathematics of each problem: its oracles, its certifier and its derivatives."""
