"""What has no control theory in it: files, exports, the command, plots, the explorer and the reproduction."""
