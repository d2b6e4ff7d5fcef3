"""What fitting returns: tables, intervals, verdicts and plots."""
