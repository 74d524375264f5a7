"""Speed and memory of edfem against baselines. Run with `make bench`."""
