"""The multi-start search that every design runs. It knows no particular cost; see `task`."""
