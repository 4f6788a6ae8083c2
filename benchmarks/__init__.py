"""Speed and accuracy beside other tools. Run `make bench`."""
