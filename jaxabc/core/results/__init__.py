"""The posterior: its statistics, its printed form and its verdict."""
